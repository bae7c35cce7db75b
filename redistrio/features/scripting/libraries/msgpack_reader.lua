-- MessagePack to Lua values. Each reader starts at the index `at`, and returns a value and the
-- index after it. Nothing is reserved for a declared length, so a false one just runs out of input.

local calls, binary = ...
local error = error
local byte, sub = string.byte, string.sub
local read_integer = binary.read_integer
local fail, MAX_DEPTH = calls.fail, calls.MAX_DEPTH

local MISSING_BYTES = "Missing bytes in input."
local TOO_MANY_VALUES =
  "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)"

local read_value

local function read_string(data, at, length)
  local after = at + length
  if after > #data + 1 then fail(MISSING_BYTES) end
  return sub(data, at, after - 1), after
end

local function read_array(data, at, length, depth)
  if depth >= MAX_DEPTH then fail("stack overflow (in function mp_decode_to_lua_array)") end
  local items = {}
  for index = 1, length do
    items[index], at = read_value(data, at, depth + 1)
  end
  return items, at
end

local function read_map(data, at, length, depth)
  if depth >= MAX_DEPTH then fail(TOO_MANY_VALUES) end
  local entries = {}
  for _ = 1, length do
    local key, value
    key, at = read_value(data, at, depth + 1)
    value, at = read_value(data, at, depth + 1)
    -- Lua's own errors, but without this file's position.
    if key == nil then error("table index is nil", 0) end
    if key ~= key then error("table index is NaN", 0) end
    entries[key] = value
  end
  return entries, at
end

-- The tags that are followed by a number of `size` bytes: the value itself, or a length for
-- `read_body`. Redis knows neither the binary nor the extension types, and takes uint 64 as signed.
local LAYOUTS = {
  [0xCA] = { size = 4, read_number = binary.read_float },
  [0xCB] = { size = 8, read_number = binary.read_double },
  [0xCC] = { size = 1 },
  [0xCD] = { size = 2 },
  [0xCE] = { size = 4 },
  [0xCF] = { size = 8, is_signed = true },
  [0xD0] = { size = 1, is_signed = true },
  [0xD1] = { size = 2, is_signed = true },
  [0xD2] = { size = 4, is_signed = true },
  [0xD3] = { size = 8, is_signed = true },
  [0xD9] = { size = 1, read_body = read_string },
  [0xDA] = { size = 2, read_body = read_string },
  [0xDB] = { size = 4, read_body = read_string },
  [0xDC] = { size = 2, read_body = read_array },
  [0xDD] = { size = 4, read_body = read_array },
  [0xDE] = { size = 2, read_body = read_map },
  [0xDF] = { size = 4, read_body = read_map },
}

function read_value(data, at, depth)
  local tag = byte(data, at) or fail(MISSING_BYTES)
  at = at + 1
  if tag < 0x80 then return tag, at end
  if tag < 0x90 then return read_map(data, at, tag - 0x80, depth) end
  if tag < 0xA0 then return read_array(data, at, tag - 0x90, depth) end
  if tag < 0xC0 then return read_string(data, at, tag - 0xA0) end
  if tag >= 0xE0 then return tag - 256, at end
  if tag == 0xC0 then return nil, at end
  if tag == 0xC2 or tag == 0xC3 then return tag == 0xC3, at end

  local layout = LAYOUTS[tag] or fail("Bad data format in input.")
  local after = at + layout.size
  if after > #data + 1 then fail(MISSING_BYTES) end
  local number = (layout.read_number or read_integer)(data, at, layout.size, layout.is_signed)
  if layout.read_body then return layout.read_body(data, after, number, depth) end
  return number, after
end

-- Up to `limit` values in a row: a list of them, their count, and the index after them.
return function(data, at, limit)
  local values, count = {}, 0
  while at <= #data and count < limit do
    if count == calls.MAX_RESULTS then fail(TOO_MANY_VALUES) end
    count = count + 1
    values[count], at = read_value(data, at, 0)
  end
  return values, count, at
end
