-- JSON to Lua values. Each reader starts at the index `at`, and returns a value and the index after
-- it. One for a string or a bare word may instead return nil, the index of a fault, and its name.

local calls = ...
local tonumber, type = tonumber, type
local byte, char, find, lower = string.byte, string.char, string.find, string.lower
local match, sub = string.match, string.sub
local concat, floor = table.concat, math.floor
local fail, MAX_DEPTH = calls.fail, calls.MAX_DEPTH

local QUOTE, COMMA, COLON = byte('",:', 1, 3)
local OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT = byte("[]{}", 1, 4)

-- A zero byte ends the text, as it does for Redis.
local TOKEN_NAMES = {
  [0] = "T_END", [COMMA] = "T_COMMA", [COLON] = "T_COLON",
  [OPEN_ARRAY] = "T_ARR_BEGIN", [CLOSE_ARRAY] = "T_ARR_END",
  [OPEN_OBJECT] = "T_OBJ_BEGIN", [CLOSE_OBJECT] = "T_OBJ_END",
  string = "T_STRING", number = "T_NUMBER", boolean = "T_BOOLEAN", userdata = "T_NULL",
}

local UNESCAPED = {
  ['"'] = '"', ["\\"] = "\\", ["/"] = "/", b = "\b", f = "\f", n = "\n", r = "\r", t = "\t",
}

-- Anything but a quote, a backslash or a zero byte, with the commonest ranges first.
local PLAIN_RUN = "([_-\255#-[\1-!%]^]*)"
local PLAIN_STRING = '^"' .. PLAIN_RUN .. '"()'
local PLAIN_KEY = '^"' .. PLAIN_RUN .. '":()'
local UP_TO_ESCAPE = "^" .. PLAIN_RUN .. "()(.?)(.?)"

-- The first byte from `at` on that is not white space, and its index.
local function peek(text, at)
  local code = byte(text, at) or 0
  if code > 32 then return code, at end
  at = match(text, "^[ \n\t\r]*()", at)
  return byte(text, at) or 0, at
end

local function utf8(code)
  if code < 0x80 then return char(code) end
  local tail, lead_room = "", 0x40
  repeat
    tail = char(0x80 + code % 0x40) .. tail
    code, lead_room = floor(code / 0x40), lead_room / 2
  until code < lead_room
  return char(0x100 - 2 * lead_room + code) .. tail
end

local function read_unicode_escape(text, at)
  local high, low = match(text, "^\\u([dD][89abAB]%x%x)\\u([dD][c-fC-F]%x%x)", at)
  if high then
    return utf8(0x10000 + tonumber(high, 16) % 0x400 * 0x400 + tonumber(low, 16) % 0x400), at + 12
  end
  local code = tonumber(match(text, "^\\u(%x%x%x%x)", at) or "", 16)
  if code and (code < 0xD800 or code > 0xDFFF) then return utf8(code), at + 6 end
end

local function read_string(text, at)
  local plain, after = match(text, PLAIN_STRING, at)
  if plain then return plain, after end
  local pieces, n = {}, 0
  after = at + 1
  while true do
    local run, stop, mark, letter = match(text, UP_TO_ESCAPE, after)
    pieces[n + 1] = run
    if mark == '"' then return concat(pieces), stop + 1 end
    if mark ~= "\\" then return nil, stop, "unexpected end of string" end
    if letter == "u" then
      pieces[n + 2], after = read_unicode_escape(text, stop)
      if not after then return nil, stop, "invalid unicode escape code" end
    else
      pieces[n + 2], after = UNESCAPED[letter], stop + 2
      if not UNESCAPED[letter] then return nil, stop, "invalid escape code" end
    end
    n = n + 2
  end
end

-- The end of the longest number that C's strtod would take, which is far more than JSON allows.
local function number_end(text, at)
  at = match(text, "^[-+]?()", at)
  local word = lower(sub(text, at, at + 7))
  if word == "infinity" then return at + 8 end
  if find(word, "^inf") then return at + 3 end
  if find(word, "^nan") then return match(text, "^%([%w_]*%)()", at + 3) or at + 3 end
  if find(word, "^0x%.?%x") then
    at = match(text, "^%x*%.?%x*()", at + 2)
    return match(text, "^[pP][-+]?%d+()", at) or at
  elseif find(word, "^%.?%d") then
    at = match(text, "^%d*%.?%d*()", at)
    return match(text, "^[eE][-+]?%d+()", at) or at
  end
end

local function read_word(text, at, settings)
  local word, after = match(text, "^([%w.+-]*)()", at)
  if word == "true" then return true, after end
  if word == "false" then return false, after end
  if word == "null" then return settings.null, after end
  local is_lax = settings.decode_invalid_numbers
  local number = is_lax and find(word, "^%-?%d") and tonumber(word)
  if number then return number, after end

  -- Whatever follows a whole token is the next token's problem.
  if find(word, "^true") then return true, at + 4 end
  if find(word, "^false") then return false, at + 5 end
  if find(word, "^null") then return settings.null, at + 4 end
  word = lower(word)
  local is_extension = find(word, "^%+") or find(word, "^%-?0[x%d]")
    or find(word, "^%-?inf") or find(word, "^%-?nan")
  if not (find(word, "^[-%d]") or is_lax and is_extension) then return nil, at, "invalid token" end
  after = (is_lax or not is_extension) and number_end(text, at)
  if not after then return nil, at, "invalid number" end
  return tonumber(sub(text, at, after - 1)), after
end

local function unexpected(expected, text, at, settings)
  local code = byte(text, at) or 0
  local found = TOKEN_NAMES[code]
  if not found then
    local value, fault_at, fault = (code == QUOTE and read_string or read_word)(text, at, settings)
    found, at = fault or TOKEN_NAMES[type(value)], fault and fault_at or at
  end
  fail("Expected %s but found %s at character %d", expected, found, at)
end

local read_value

local function read_array(text, at, depth, settings)
  local items, n = {}, 0
  local code, start = peek(text, at + 1)
  if code == CLOSE_ARRAY then return items, start + 1 end
  repeat
    n = n + 1
    items[n], at = read_value(text, at + 1, depth, settings)
    code, at = peek(text, at)
  until code ~= COMMA
  if code ~= CLOSE_ARRAY then unexpected("comma or array end", text, at, settings) end
  return items, at + 1
end

-- This also reads the colon.
local function read_key(text, at, settings)
  local code, start = peek(text, at)
  local key
  if code == QUOTE then key, at = read_string(text, start) end
  if not key then unexpected("object key string", text, start, settings) end
  code, at = peek(text, at)
  if code ~= COLON then unexpected("colon", text, at, settings) end
  return key, at + 1
end

local function read_object(text, at, depth, settings)
  local members = {}
  local code, start = peek(text, at + 1)
  if code == CLOSE_OBJECT then return members, start + 1 end
  repeat
    local key, after = match(text, PLAIN_KEY, at + 1)
    if not key then key, after = read_key(text, at + 1, settings) end
    members[key], at = read_value(text, after, depth, settings)
    code, at = peek(text, at)
  until code ~= COMMA
  if code ~= CLOSE_OBJECT then unexpected("comma or object end", text, at, settings) end
  return members, at + 1
end

function read_value(text, from, depth, settings)
  local code, at = peek(text, from)
  if code == OPEN_OBJECT or code == OPEN_ARRAY then
    depth = depth + 1
    if depth > settings.decode_max_depth or depth > MAX_DEPTH then
      fail("Found too many nested data structures (%d) at character %d", depth, at)
    end
    return (code == OPEN_ARRAY and read_array or read_object)(text, at, depth, settings)
  end
  local value, after = (code == QUOTE and read_string or read_word)(text, at, settings)
  if value == nil then unexpected("value", text, at, settings) end
  return value, after
end

return function(text, settings)
  local first, second = byte(text, 1, 2)
  if second and (first == 0 or second == 0) then
    fail("JSON parser does not support UTF-16 or UTF-32")
  end
  local value, after = read_value(text, 1, 0, settings)
  local code, at = peek(text, after)
  if code ~= 0 then unexpected("the end", text, at, settings) end
  return value
end
