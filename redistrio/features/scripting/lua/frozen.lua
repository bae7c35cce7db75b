-- Read-only tables. Lua has none, so a script gets an empty view of a table that it cannot reach,
-- and the functions that bypass metatables are replaced by ones that know about views.

local error, metatable_of, setmetatable = error, debug.getmetatable, setmetatable
local insert, next, pairs, rawget, rawset = table.insert, next, pairs, rawget, rawset

local READ_ONLY = "Attempt to modify a readonly table"

local frozen = {}
local contents_of = {}

local function refuse()
  error(READ_ONLY)
end

local function view_of(contents, visible_metatable)
  local metatable = { __index = contents, __newindex = refuse, __metatable = visible_metatable }
  local view = setmetatable({}, metatable)
  contents_of[view] = contents
  return view
end

local NO_METATABLE = view_of({}, false)

-- Tables inside `contents` have to be views already. Whoever holds `contents` can still change it.
function frozen.freeze(contents)
  return view_of(contents, NO_METATABLE)
end

-- Make `view` show other contents.
function frozen.redirect(view, contents)
  contents_of[view], metatable_of(view).__index = contents, contents
end

function frozen.next(table, key)
  return next(contents_of[table] or table, key)
end

function frozen.pairs(table)
  if contents_of[table] then return frozen.next, table, nil end
  return pairs(table)
end

function frozen.rawget(table, key)
  return rawget(contents_of[table] or table, key)
end

function frozen.rawset(table, ...)
  if contents_of[table] then error(READ_ONLY, 0) end
  return rawset(table, ...)
end

function frozen.setmetatable(table, ...)
  if contents_of[table] then error(READ_ONLY, 0) end
  return setmetatable(table, ...)
end

function frozen.insert(table, ...)
  if contents_of[table] then error(READ_ONLY, 0) end
  return insert(table, ...)
end

return frozen
