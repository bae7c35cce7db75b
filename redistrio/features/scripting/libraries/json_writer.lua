-- Lua values to JSON. Each writer adds to the `n` strings in `pieces`, and returns the new count.

local calls = ...
local next, rawget, type = next, rawget, type
local find, format, gsub = string.find, string.format, string.gsub
local concat, INFINITY = table.concat, math.huge
local fail = calls.fail

-- However lax the settings, a table with one huge index cannot fill the memory with nulls.
local MAX_HOLES = 1000000

local ESCAPES = {
  ['"'] = '\\"', ["\\"] = "\\\\", ["/"] = "\\/", ["\127"] = "\\u007f",
  ["\b"] = "\\b", ["\f"] = "\\f", ["\n"] = "\\n", ["\r"] = "\\r", ["\t"] = "\\t",
}
for code = 0, 31 do
  local character = string.char(code)
  ESCAPES[character] = ESCAPES[character] or format("\\u%04x", code)
end

-- Lua tries a set's ranges in order, so the commonest come first.
local PLAIN_RUN = "^[_-~0-[ !#-.\128-\255%]^]*"

local function escaped(text)
  local _, plain_length = find(text, PLAIN_RUN)
  if plain_length == #text then return text end
  return (gsub(text, '[%z\1-\31"/\\\127]', ESCAPES))
end

local function refuse(value, reason)
  fail("Cannot serialise %s: %s", type(value), reason)
end

local function number_text(number, settings)
  if not (number > -INFINITY and number < INFINITY) then
    if not settings.encode_invalid_numbers then refuse(number, "must not be NaN or Inf") end
    if settings.encode_invalid_numbers == "null" then return "null" end
    if number ~= number then return "nan" end
  end
  local precision = settings.number_precision
  if precision < 14 then return format("%." .. precision .. "g", number) end
  return format(number % 1 == 0 and number > 0 and number < 1e14 and "%d" or "%.14g", number)
end

-- The highest index if `items` is to be an array, or 0 for an object.
local function array_length(items, settings)
  local length, count = 0, 0
  for key in next, items do
    if type(key) ~= "number" or key < 1 or key >= 2 ^ 31 or key % 1 ~= 0 then return 0 end
    if key > length then length = key end
    count = count + 1
  end
  local ratio = settings.sparse_ratio
  local is_sparse = ratio > 0 and length > count * ratio and length > settings.sparse_safe
  if not is_sparse and length - count <= MAX_HOLES then return length end
  if not settings.sparse_convert then refuse(items, "excessively sparse array") end
  return 0
end

local write

local function write_array(items, length, pieces, n, depth, settings)
  for index = 1, length do
    n = write(index == 1 and "[" or ",", rawget(items, index), pieces, n, depth, settings)
  end
  pieces[n + 1] = "]"
  return n + 1
end

local function write_object(members, pieces, n, depth, settings)
  local opening = '{"'
  for key, value in next, members do
    local kind = type(key)
    if kind == "string" then
      key = escaped(key)
    elseif kind == "number" then
      key = number_text(key, settings)
    else
      refuse(key, "table key must be a number or string")
    end
    pieces[n + 1] = opening
    pieces[n + 2] = key
    n = write('":', value, pieces, n + 2, depth, settings)
    opening = ',"'
  end
  pieces[n + 1] = opening == '{"' and "{}" or "}"
  return n + 1
end

-- `prefix` is the punctuation that comes before the value.
function write(prefix, value, pieces, n, depth, settings)
  local kind = type(value)
  if kind == "string" then
    pieces[n + 1] = prefix .. '"'
    pieces[n + 2] = escaped(value)
    pieces[n + 3] = '"'
    return n + 3
  end
  pieces[n + 1] = prefix
  if kind == "number" then
    pieces[n + 2] = number_text(value, settings)
  elseif kind == "table" then
    depth = depth + 1
    if depth > settings.encode_max_depth or depth > calls.MAX_DEPTH then
      fail("Cannot serialise, excessive nesting (%d)", depth)
    end
    local length = array_length(value, settings)
    if length > 0 then return write_array(value, length, pieces, n + 1, depth, settings) end
    return write_object(value, pieces, n + 1, depth, settings)
  elseif kind == "boolean" then
    pieces[n + 2] = value and "true" or "false"
  elseif value == nil or value == settings.null then
    pieces[n + 2] = "null"
  else
    refuse(value, "type not supported")
  end
  return n + 2
end

return function(value, settings)
  local pieces = {}
  write("", value, pieces, 0, 0, settings)
  return concat(pieces)
end
