-- The interface of lua-cmsgpack 0.4.0. Its offsets count from 0.

local calls, write_values, read_values = ...
local select, unpack, UNLIMITED = select, unpack, math.huge
local fail, int32 = calls.fail, calls.int32
local integer_argument, string_argument = calls.integer, calls.string

local cmsgpack = {
  _NAME = "cmsgpack",
  _VERSION = "lua-cmsgpack 0.4.0",
  -- Scripts can read these two in Redis, where they describe the C library.
  _COPYRIGHT = "Copyright (C) 2012, Salvatore Sanfilippo",
  _DESCRIPTION = "MessagePack C implementation for Lua",
}

-- The offset that is left, or -1 at the end of the data; then the values and their count.
local function read_from(data, offset, limit)
  if offset < 0 or limit < 0 then
    -- Redis gives the length in place of the limit.
    fail("Invalid request to unpack with offset of %d and limit of %d.", int32(offset), #data)
  elseif offset > #data then
    fail("Start offset %d greater than input length %d.", int32(offset), #data)
  end
  local values, count, after = read_values(data, offset + 1, limit)
  return after > #data and -1 or after - 1, values, count
end

function cmsgpack.pack(...)
  local count = select("#", ...)
  if count == 0 then calls.bad_argument(0, "MessagePack pack needs input.") end
  return (write_values({ ... }, count))
end

function cmsgpack.unpack(...)
  local values, count = read_values(string_argument((...), 1, select("#", ...)), 1, UNLIMITED)
  return unpack(values, 1, count)
end

function cmsgpack.unpack_one(...)
  local data, offset = ...
  offset = offset == nil and 0 or integer_argument(offset, 2, 2)
  local rest, values, count = read_from(string_argument(data, 1, select("#", ...)), offset, 1)
  return rest, unpack(values, 1, count)
end

function cmsgpack.unpack_limit(...)
  local data, limit, offset = ...
  limit = integer_argument(limit, 2, select("#", ...))
  offset = offset == nil and 0 or integer_argument(offset, 3, 3)
  local is_whole = limit == 0 and offset == 0
  data = string_argument(data, 1, 1)
  local rest, values, count = read_from(data, offset, is_whole and UNLIMITED or limit)
  if is_whole then return unpack(values, 1, count) end
  return rest, unpack(values, 1, count)
end

return calls.export(cmsgpack)
