-- The interface of Roberto Ierusalimschy's struct library, with the sizes and the byte order of a
-- 64-bit little-endian machine.

local calls, binary, bit = ...
local select, tonumber, unpack = select, tonumber, unpack
local find, format, match, rep = string.find, string.format, string.match, string.rep
local reverse, sub = string.reverse, string.sub
local concat, frexp, min, modf = table.concat, math.frexp, math.min, math.modf
local bad_argument, fail = calls.bad_argument, calls.fail
local number_argument, string_argument = calls.number, calls.string
local band = bit.band

local MAX_INTEGER_SIZE = 32

-- What does not fit in 64 bits comes out as it does on x86-64.
local function truncate(n)
  if n >= 2 ^ 64 then return 0 end
  return n >= -2 ^ 63 and modf(n) or -2 ^ 63
end

local function integer_bytes(n, size)
  return binary.integer_bytes(truncate(n), size)
end

local function integer(size, is_signed)
  return { size = size, write = integer_bytes, read = binary.read_integer, is_signed = is_signed }
end

local NUMBERS = {
  b = integer(1, true), B = integer(1, false),
  h = integer(2, true), H = integer(2, false),
  i = integer(4, true), I = integer(4, false),
  l = integer(8, true), L = integer(8, false), T = integer(8, false),
  f = { size = 4, write = binary.float_bytes, read = binary.read_float },
  d = { size = 8, write = binary.double_bytes, read = binary.read_double },
}

-- The options that may be followed by a count, and what it is otherwise.
local DEFAULT_COUNTS = { i = 4, I = 4, c = 1, ["!"] = 8 }
local CONTROLS = { [" "] = true, ["<"] = true, [">"] = true, ["!"] = true }

local function read_count(layout, at, default)
  local digits, after = match(layout, "^(%d*)()", at)
  local count = tonumber(digits) or default
  if count >= 2 ^ 31 then fail("integral size overflow") end
  return count, after
end

-- An iterator over a format's options. Each comes with its size (0 if the data decides), the
-- boundary to align it to, and whether it is big-endian.
local function options(layout)
  local at, alignment, is_big = 1, 1, false
  return function()
    local option = sub(layout, at, at)
    if option == "" or option == "\0" then return nil end
    at = at + 1
    local size = NUMBERS[option] and NUMBERS[option].size or option == "x" and 1 or 0
    if DEFAULT_COUNTS[option] then size, at = read_count(layout, at, DEFAULT_COUNTS[option]) end
    if option == "c" then
      return option, size, 1, is_big
    elseif option == "!" then
      if frexp(size) ~= 0.5 then fail("alignment %d is not a power of 2", size) end
      alignment, size = size, 0
    elseif option == "<" or option == ">" then
      is_big = option == ">"
    elseif size > MAX_INTEGER_SIZE then
      fail("integral size %d is larger than limit of %d", size, MAX_INTEGER_SIZE)
    end
    return option, size, min(size, alignment), is_big
  end
end

-- Masks, not remainders: the two differ for a size such as 3, and stored data has Redis's padding.
local function padding(offset, boundary)
  if boundary <= 1 then return 0 end
  return band(boundary - band(offset, boundary - 1), boundary - 1)
end

local function check_is_control(option)
  if not CONTROLS[option] then bad_argument(1, format("invalid format option '%s'", option)) end
end

local struct = {}

function struct.pack(...)
  local arguments, index = { ... }, 2
  local layout, pieces, length = string_argument(arguments[1], 1, select("#", ...)), {}, 0
  for option, size, boundary, is_big in options(layout) do
    local bytes = ""
    if NUMBERS[option] then
      bytes = NUMBERS[option].write(number_argument(arguments[index], index, index), size)
      if not is_big then bytes = reverse(bytes) end
      if boundary > 1 then bytes = rep("\0", padding(length, boundary)) .. bytes end
      index = index + 1
    elseif option == "c" or option == "s" then
      bytes = string_argument(arguments[index], index, index)
      index = index + 1
      -- Redis blames the next argument.
      if #bytes < size then bad_argument(index, "string too short") end
      if size > 0 then bytes = sub(bytes, 1, size) end
      if option == "s" then bytes = bytes .. "\0" end
    elseif option == "x" then
      bytes = "\0"
    else
      check_is_control(option)
    end
    pieces[#pieces + 1], length = bytes, length + #bytes
  end
  return concat(pieces)
end

local function take(data, offset, size)
  if not (offset >= 0 and size >= 0 and offset + size <= #data) then
    bad_argument(2, "data string too short")
  end
  return sub(data, offset + 1, offset + size)
end

function struct.unpack(...)
  local layout, data, start = ...
  layout = string_argument(layout, 1, select("#", ...))
  data = string_argument(data, 2, select("#", ...))
  start = start == nil and 1 or calls.integer(start, 3, 3)
  if start == 0 then bad_argument(3, "offset must be 1 or greater") end
  local values, count, offset = {}, 0, start - 1
  for option, size, boundary, is_big in options(layout) do
    offset = offset + padding(offset, boundary)
    local bytes, number, value = take(data, offset, size), NUMBERS[option], nil
    if count + 1 >= calls.MAX_RESULTS then fail("stack overflow (too many results)") end
    if number then
      value = number.read(is_big and bytes or reverse(bytes), 1, size, number.is_signed)
    elseif option == "c" and size == 0 then
      size = truncate(tonumber(values[count]) or fail("format 'c0' needs a previous size"))
      value, count = take(data, offset, size), count - 1
    elseif option == "c" then
      value = bytes
    elseif option == "s" then
      size = (find(data, "\0", offset + 1, true) or fail("unfinished string in data")) - offset
      value = take(data, offset, size - 1)
    elseif option ~= "x" then
      check_is_control(option)
    end
    if value then
      count = count + 1
      values[count] = value
    end
    offset = offset + size
  end
  values[count + 1] = offset + 1
  return unpack(values, 1, count + 1)
end

function struct.size(...)
  local length = 0
  for option, size, boundary in options(string_argument((...), 1, select("#", ...))) do
    if option == "s" or option == "c" and size == 0 then
      bad_argument(1, format("option '%s' has no fixed size", option == "s" and "s" or "c0"))
    end
    -- Only here does Redis overlook an unknown letter or digit.
    if not find(option, "[0-9A-Za-z]") then check_is_control(option) end
    length = length + padding(length, boundary) + size
  end
  return length
end

return calls.export(struct)
