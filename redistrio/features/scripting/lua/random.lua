-- `math.random`, with the generator of POSIX's lrand48, so that a seed gives Redis's numbers.

local host, errors = ...

local floor, select = math.floor, select
local integer_argument = errors.integer_argument

-- Numbers of 48 bits are multiplied in halves, for a double to hold each product.
local HALF = 2 ^ 24
local MULTIPLIER_HIGH, MULTIPLIER_LOW, INCREMENT = 0x5DE, 0xECE66D, 0xB
local SEED_SUFFIX = 0x330E
local RANGE = 2 ^ 31 - 1

local state

local function next_fraction()
  state = state or host.random_state()
  local high, low = floor(state / HALF), state % HALF
  local carried = (high * MULTIPLIER_LOW + low * MULTIPLIER_HIGH) % HALF
  state = (carried * HALF + low * MULTIPLIER_LOW + INCREMENT) % (HALF * HALF)
  return floor(state / 2 ^ 17) % RANGE / RANGE
end

local random = {}

function random.random(...)
  local count, low, high = select("#", ...), ...
  local fraction = next_fraction()
  if count == 0 then return fraction end
  if count > 2 then error("wrong number of arguments") end
  low = integer_argument(1, "random", low)
  if count == 1 then low, high = 1, low else high = integer_argument(2, "random", high) end
  if low > high then errors.bad_argument(count, "random", "interval is empty") end
  return floor(fraction * (high - low + 1)) + low
end

function random.randomseed(seed)
  state = integer_argument(1, "randomseed", seed) % 2 ^ 32 * 2 ^ 16 + SEED_SUFFIX
end

-- One script's seed must not decide the numbers of the next.
function random.reset()
  state = nil
end

return random
