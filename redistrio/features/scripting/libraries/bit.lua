-- The interface of LuaBitOp. Operands are unsigned 32-bit words in here, and results are signed.

local calls = ...
local select = select
local format, sub = string.format, string.sub
local abs, floor, frexp, min, INFINITY = math.abs, math.floor, math.frexp, math.min, math.huge
local number_argument, signed = calls.number, calls.int32

local function word(value, index, count)
  -- The sum has no bits left for a fraction, so it is rounded half to even.
  local sum = number_argument(value, index, count) + (2 ^ 52 + 2 ^ 51)
  if sum >= 2 ^ 52 and sum < 2 ^ 53 then return sum % 2 ^ 32 end
  -- Past 51 bits the result is unspecified. In Redis it is the low bits of the sum's significand.
  sum = abs(sum)
  return sum < INFINITY and frexp(sum) * 2 ^ 53 % 2 ^ 32 or 0
end

-- At 16 * a + b + 1 are the bits that the nibbles a and b share.
local SHARED = { 0 }
for index = 1, 255 do
  local a, b = floor(index / 16), index % 16
  SHARED[index + 1] = 2 * SHARED[16 * floor(a / 2) + floor(b / 2) + 1] + a % 2 * (b % 2)
end

local function shared_bits(a, b)
  local shared, weight = 0, 1
  while a > 0 and b > 0 do
    local low_a, low_b = a % 16, b % 16
    shared = shared + weight * SHARED[16 * low_a + low_b + 1]
    a, b, weight = (a - low_a) / 16, (b - low_b) / 16, weight * 16
  end
  return shared
end

local function of_one(operation)
  return function(...)
    return signed(operation(word((...), 1, select("#", ...))))
  end
end

local function of_many(operation)
  return function(...)
    local count, operands = select("#", ...), { ... }
    local result = word(operands[1], 1, count)
    for index = count, 2, -1 do
      result = operation(result, word(operands[index], index, count))
    end
    return signed(result)
  end
end

-- `operation` gets two to the power of the distance.
local function shift(operation)
  return function(...)
    local count = select("#", ...)
    local value, distance = ...
    return signed(operation(word(value, 1, count), 2 ^ (word(distance, 2, count) % 32)))
  end
end

local function rotate_right(n, scale)
  local low = n % scale
  return (n - low) / scale + low * (2 ^ 32 / scale)
end

local function swap_bytes(n)
  local swapped = 0
  for _ = 1, 4 do
    swapped, n = swapped * 256 + n % 256, floor(n / 256)
  end
  return swapped
end

local function tohex(...)
  local count = select("#", ...)
  local value, width = ...
  value = word(value, 1, count)
  width = count < 2 and 8 or signed(word(width, 2, count))
  local digits = format(width < 0 and "%08X" or "%08x", value)
  return sub(digits, 9 - min(abs(width), 8))
end

return calls.export({
  tobit = of_one(function(n) return n end),
  bnot = of_one(function(n) return -1 - n end),
  band = of_many(shared_bits),
  bor = of_many(function(a, b) return a + b - shared_bits(a, b) end),
  bxor = of_many(function(a, b) return a + b - 2 * shared_bits(a, b) end),
  lshift = shift(function(n, scale) return n * scale end),
  rshift = shift(function(n, scale) return floor(n / scale) end),
  arshift = shift(function(n, scale) return floor(signed(n) / scale) end),
  rol = shift(function(n, scale) return rotate_right(n, 2 ^ 32 / scale) end),
  ror = shift(rotate_right),
  bswap = of_one(swap_bytes),
  tohex = tohex,
})
