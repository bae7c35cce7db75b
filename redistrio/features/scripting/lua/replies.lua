-- Between Lua values and RESP.

local find, format, gsub = string.find, string.format, string.gsub
local concat, match, sub = table.concat, string.match, string.sub
local error, next, rawget, tonumber, type = error, next, rawget, tonumber, type

local DEEPEST_REPLY = 1000

local replies = {}

-- The table that stands for an error. `line` starts with a code, unless it is a single word.
function replies.error_table(line)
  local code, message = match(line, "^([^ %z]*) (%Z*)")
  if not code then code, message = "ERR", match(line, "^%Z*") end
  message = match(message, "^[\r\n]*(.*[^\r\n])") or ""
  return { err = code .. " " .. message }
end

-- From the server to a script

local decode
local decoders = {}

local function decode_blob(data, size, at)
  size = tonumber(size)
  if size < 0 then return false, at end
  return sub(data, at, at + size - 1), at + size + 2
end

decoders["$"] = decode_blob
decoders["+"] = function(_, line, at) return { ok = line }, at end
decoders[":"] = function(_, line, at) return tonumber(line), at end
decoders[","] = function(_, line, at) return { double = tonumber(line) }, at end
decoders["("] = function(_, line, at) return { big_number = line }, at end
decoders["#"] = function(_, line, at) return line == "t", at end
decoders["_"] = function(_, _, at) return nil, at end

decoders["-"] = function(_, line, at)
  local problem = replies.error_table(line)
  problem.ignore_error_stats_update = true
  return problem, at
end

decoders["="] = function(data, size, at)
  local text, after = decode_blob(data, size, at)
  return { verbatim_string = { format = sub(text, 1, 3), string = sub(text, 5) } }, after
end

decoders["*"] = function(data, count, at)
  if count == "-1" then return false, at end
  local array = {}
  for index = 1, tonumber(count) do array[index], at = decode(data, at) end
  return array, at
end

decoders["%"] = function(data, count, at)
  local map, key = {}, nil
  for _ = 1, tonumber(count) do
    key, at = decode(data, at)
    map[key], at = decode(data, at)
  end
  return { map = map }, at
end

decoders["~"] = function(data, count, at)
  local set, member = {}, nil
  for _ = 1, tonumber(count) do
    member, at = decode(data, at)
    set[member] = true
  end
  return { set = set }, at
end

-- Scripts don't see attributes, only the reply that follows them.
decoders["|"] = function(data, count, at)
  local _, after = decoders["%"](data, count, at)
  return decode(data, after)
end

-- The value that starts at `at`, and where the next one starts.
function decode(data, at)
  local line_end = find(data, "\r", at, true)
  return decoders[sub(data, at, at)](data, sub(data, at + 1, line_end - 1), line_end + 2)
end

replies.decode = decode

-- From a script to its caller. Only raw accesses are made, so none of the script's code runs.

local encode

local function field(table, name, kind)
  local value = rawget(table, name)
  return type(value) == kind and value
end

local function one_line(text)
  return (gsub(match(text, "^%Z*"), "[\r\n]", " "))
end

local function bulk(text)
  return "$" .. format("%d", #text) .. "\r\n" .. text .. "\r\n"
end

-- The line of an error table, and whether the server has counted that error already.
function replies.error_in(table)
  local line = field(table, "err", "string")
  if not line then return end
  line = one_line(match(line, "^.*[^\r\n]") or "")
  return line, rawget(table, "ignore_error_stats_update") == true
end

local function encode_tagged(table, out)
  local line, is_counted = replies.error_in(table)
  if line then
    if not is_counted then out.count_error(line) end
    return "-" .. line .. "\r\n"
  end
  local status = field(table, "ok", "string")
  if status == "OK" then return "+OK\r\n" end
  if status then return "+" .. one_line(status) .. "\r\n" end
  local double = field(table, "double", "number")
  if double then
    local digits = format("%.17g", double)
    return out.resp3 and "," .. digits .. "\r\n" or bulk(digits)
  end
  local big_number = field(table, "big_number", "string")
  if big_number then
    local digits = gsub(big_number, "[\r\n]", " ")
    return out.resp3 and "(" .. digits .. "\r\n" or bulk(digits)
  end
  local verbatim = field(table, "verbatim_string", "table")
  local kind = verbatim and field(verbatim, "format", "string")
  local text = kind and field(verbatim, "string", "string")
  if text and not out.resp3 then return bulk(text) end
  if text then return "=" .. sub(bulk(sub(kind .. "   ", 1, 3) .. ":" .. text), 2) end
end

local function encode_aggregate(table, out, depth)
  if depth > DEEPEST_REPLY then error(replies.error_table("ERR reached lua stack limit")) end
  local header, marker, count = #out + 1, "*", 0
  out[header] = ""
  local map, set = field(table, "map", "table"), field(table, "set", "table")
  if map or set then
    for key, value in next, map or set do
      encode(key, out, depth + 1)
      if map then encode(value, out, depth + 1) end
      count = count + 1
    end
    if out.resp3 then marker = map and "%" or "~" elseif map then count = 2 * count end
  else
    while rawget(table, count + 1) ~= nil do
      count = count + 1
      encode(table[count], out, depth + 1)
    end
  end
  out[header] = marker .. format("%d\r\n", count)
end

function encode(value, out, depth)
  local kind, encoded = type(value), nil
  if kind == "string" then
    encoded = bulk(value)
  elseif kind == "number" then
    encoded = format(":%d\r\n", value)
  elseif kind == "table" then
    encoded = encode_tagged(value, out)
    if not encoded then return encode_aggregate(value, out, depth) end
  elseif kind == "boolean" and out.has_booleans then
    encoded = out.resp3 and (value and "#t\r\n" or "#f\r\n") or (value and ":1\r\n" or ":0\r\n")
  else
    encoded = value == true and ":1\r\n" or out.resp3 and "_\r\n" or "$-1\r\n"
  end
  out[#out + 1] = encoded
end

-- `resp3` is the caller's protocol. `has_booleans` says that the script has chosen RESP3.
function replies.encode(value, resp3, has_booleans, count_error)
  local out = { resp3 = resp3, has_booleans = has_booleans, count_error = count_error }
  encode(value, out, 1)
  return concat(out)
end

return replies
