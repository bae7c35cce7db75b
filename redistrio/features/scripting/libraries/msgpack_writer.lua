-- Lua values to MessagePack, each in its shortest form. A writer adds to the `n` strings in
-- `pieces`, and returns the new count.

local calls, binary = ...
local next, type = next, type
local char, concat = string.char, table.concat
local integer_bytes, read_float = binary.integer_bytes, binary.read_float
local float_bytes, double_bytes = binary.float_bytes, binary.double_bytes

-- A table inside this many others is written as nil, which is what ends a cycle.
local MAX_DEPTH = 16
-- A table that holds itself k times still unfolds to k^16 copies, so that has to end too.
local MAX_PIECES_WHEN_CUT = 500000

local NIL, FALSE, TRUE = "\192", "\194", "\195"

local BYTES = {}
for code = 0, 255 do
  BYTES[code] = char(code)
end

local function tagged(tag, n, size)
  return BYTES[tag] .. integer_bytes(n, size)
end

local function number_bytes(n)
  if n % 1 ~= 0 or n >= 2 ^ 63 or n < -2 ^ 63 then
    local single = float_bytes(n)
    if read_float(single, 1) == n then return BYTES[0xCA] .. single end
    return BYTES[0xCB] .. double_bytes(n)
  elseif n >= 0 then
    if n < 2 ^ 7 then return BYTES[n] end
    if n < 2 ^ 8 then return tagged(0xCC, n, 1) end
    if n < 2 ^ 16 then return tagged(0xCD, n, 2) end
    if n < 2 ^ 32 then return tagged(0xCE, n, 4) end
    return tagged(0xCF, n, 8)
  end
  if n >= -2 ^ 5 then return BYTES[n + 256] end
  if n >= -2 ^ 7 then return tagged(0xD0, n, 1) end
  if n >= -2 ^ 15 then return tagged(0xD1, n, 2) end
  if n >= -2 ^ 31 then return tagged(0xD2, n, 4) end
  return tagged(0xD3, n, 8)
end

-- The tag for a 32-bit length always follows the one for 16 bits.
local function long_header(tag, length)
  if length < 2 ^ 16 then return tagged(tag, length, 2) end
  return tagged(tag + 1, length, 4)
end

local write

local function write_table(entries, pieces, n, depth)
  local count, highest, is_array = 0, 0, true
  for key in next, entries do
    count = count + 1
    is_array = is_array and type(key) == "number" and key >= 1 and key % 1 == 0
    if is_array and key > highest then highest = key end
  end
  n = n + 1
  if is_array and highest == count then
    pieces[n] = count < 16 and BYTES[0x90 + count] or long_header(0xDC, count)
    for index = 1, count do
      n = write(entries[index], pieces, n, depth)
    end
  else
    pieces[n] = count < 16 and BYTES[0x80 + count] or long_header(0xDE, count)
    for key, value in next, entries do
      n = write(value, pieces, write(key, pieces, n, depth), depth)
    end
  end
  return n
end

function write(value, pieces, n, depth)
  local kind = type(value)
  if kind == "string" then
    local length = #value
    pieces[n + 1] = length < 32 and BYTES[0xA0 + length]
      or length < 256 and char(0xD9, length)
      or long_header(0xDA, length)
    pieces[n + 2] = value
    return n + 2
  elseif kind == "number" then
    pieces[n + 1] = number_bytes(value)
  elseif kind == "boolean" then
    pieces[n + 1] = value and TRUE or FALSE
  elseif kind == "table" and depth < MAX_DEPTH then
    return write_table(value, pieces, n, depth + 1)
  elseif kind == "table" and n > MAX_PIECES_WHEN_CUT then
    calls.fail("Table is too large to pack with nesting beyond %d levels.", MAX_DEPTH)
  else
    pieces[n + 1] = NIL
  end
  return n + 1
end

return function(values, count)
  local pieces, n = {}, 0
  for index = 1, count do
    n = write(values[index], pieces, n, 0)
  end
  return concat(pieces)
end
