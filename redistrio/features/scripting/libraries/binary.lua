-- Two's complement integers and IEEE 754 floats, to and from big-endian bytes.

local byte, char, find, format = string.byte, string.char, string.find, string.format
local rep, sub = string.rep, string.sub
local floor, frexp, ldexp, INFINITY = math.floor, math.frexp, math.ldexp, math.huge

local NAN, NEGATIVE_NAN = tonumber("nan"), tonumber("-nan")

local binary = {}

local function word_bytes(n)
  local low = n % 0x10000
  local high = (n - low) / 0x10000 % 0x10000
  local second, fourth = high % 256, low % 256
  return char((high - second) / 256, second, (low - fourth) / 256, fourth)
end

-- The low `size` bytes of a 64-bit integer. Any beyond the eighth are zero.
function binary.integer_bytes(n, size)
  if size == 1 then return char(n % 256) end
  if size == 4 then return word_bytes(n) end
  if size < 4 then return sub(word_bytes(n), 5 - size) end
  local bytes = word_bytes(floor(n / 2 ^ 32)) .. word_bytes(n)
  if size > 8 then return rep("\0", size - 8) .. bytes end
  return sub(bytes, 9 - size)
end

-- The integer in the `size` bytes from `at`. Only the last eight count.
local function read_integer(bytes, at, size, is_signed)
  if size > 4 then
    local low_at = at + size - 4
    local high_size = size < 8 and size - 4 or 4
    -- In two halves, so that it is rounded only once.
    local high = read_integer(bytes, low_at - high_size, high_size, is_signed)
    return high * 2 ^ 32 + read_integer(bytes, low_at, 4, false)
  end
  if size == 0 then return 0 end
  local n, second, third, fourth = byte(bytes, at, at + size - 1)
  if is_signed and n >= 128 then n = n - 256 end
  if second then n = n * 256 + second end
  if third then n = n * 256 + third end
  if fourth then n = n * 256 + fourth end
  return n
end
binary.read_integer = read_integer

local function sign_bit(x)
  if x ~= x then return find(format("%f", x), "-", 1, true) and 2 ^ 31 or 0 end
  return (x < 0 or 1 / x < 0) and 2 ^ 31 or 0
end

-- The exponent field less one, and the significand with its leading bit. Added together, that bit
-- makes up the one; a subnormal number has none, and so gets the field of zero that it should.
local function split(x, fraction_bits, bias)
  if x < 0 then x = -x end
  local _, exponent = frexp(x)
  if x == 0 or exponent < 2 - bias then exponent = 2 - bias end
  return exponent + bias - 2, ldexp(x, fraction_bits + 1 - exponent)
end

function binary.float_bytes(x)
  local bits = 0x7F800000
  if x ~= x then
    bits = 0x7FC00000
  elseif x > -2 ^ 128 and x < 2 ^ 128 then
    local exponent, significand = split(x, 23, 127)
    bits = exponent * 2 ^ 23 + (significand + 2 ^ 52 - 2 ^ 52) -- Rounds half to even.
  end
  return word_bytes(sign_bit(x) + bits)
end

function binary.double_bytes(x)
  local high, low = 0x7FF00000, 0
  if x ~= x then
    high = 0x7FF80000
  elseif x > -INFINITY and x < INFINITY then
    local exponent, significand = split(x, 52, 1023)
    high, low = exponent * 2 ^ 20 + floor(significand / 2 ^ 32), significand
  end
  return word_bytes(sign_bit(x) + high) .. word_bytes(low)
end

local function join(is_negative, exponent, fraction, fraction_bits, bias)
  local magnitude
  if exponent == 0 then
    magnitude = ldexp(fraction, 1 - bias - fraction_bits)
  elseif exponent <= 2 * bias then
    magnitude = ldexp(fraction + 2 ^ fraction_bits, exponent - bias - fraction_bits)
  elseif fraction == 0 then
    magnitude = INFINITY
  else
    return is_negative and NEGATIVE_NAN or NAN
  end
  return is_negative and -magnitude or magnitude
end

function binary.read_float(bytes, at)
  local bits = read_integer(bytes, at, 4, false)
  return join(bits >= 2 ^ 31, floor(bits / 2 ^ 23) % 256, bits % 2 ^ 23, 23, 127)
end

function binary.read_double(bytes, at)
  local high, low = read_integer(bytes, at, 4, false), read_integer(bytes, at + 4, 4, false)
  return join(high >= 2 ^ 31, floor(high / 2 ^ 20) % 2048, high % 2 ^ 20 * 2 ^ 32 + low, 52, 1023)
end

return binary
