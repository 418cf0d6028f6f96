/**
 * A queue's limits and those of its groups. The queue's are stored as JSON in its field `limits`, so that all
 * instances obey the same, and so that publishers can tell which job of a group is next. A group that has a setting
 * or recent starts has a field in the hash `groups`, and in `parked` the time at which that next changes by itself.
 */
export const LIMITS = /* lua */ `
-- Up to this many moments are kept exactly, as on the other backends.
local EXACT_STARTS = 50
-- A thousand years. Redis refuses to expire a key after a time that is too long.
local MAX_EXPIRY_MS = 2 ^ 45
local NOTHING = {}
local limitsByQueue, groupStates = {}, {}

local function limitsOf(q)
  limitsByQueue[q] = limitsByQueue[q] or cjson.decode(call('HGET', q.meta, 'limits') or '{}')
  return limitsByQueue[q]
end

-- A sliding window is a list of { time, count }. Starts from before the clock was set back count as made now.
-- Tells whether there were any.
local function moveBack(starts)
  local newest = starts[#starts]
  if not newest or newest[1] <= now + CLOCK_SKEW_MS then return false end
  for _, start in ipairs(starts) do start[1] = math.min(start[1], now) end
  return true
end

-- Tells how many more may start, and if none, when one may.
local function permits(starts, limit)
  while starts[1] and starts[1][1] + limit.perMs <= now do table.remove(starts, 1) end
  local left = limit.max
  for _, start in ipairs(starts) do left = left - start[2] end
  if left > 0 then return left end
  for _, start in ipairs(starts) do
    left = left + start[2]
    if left > 0 then return 0, start[1] + limit.perMs end
  end
end

local function countStarts(starts, limit, count)
  local last, step = starts[#starts], #starts < EXACT_STARTS and 1 or limit.perMs / EXACT_STARTS
  if last and math.floor(last[1] / step) >= math.floor(now / step) then
    last[1], last[2] = math.max(last[1], now), last[2] + count
  else
    starts[#starts + 1] = { now, count }
  end
end

-- Its limits, paused, heldUntil, starts, startsUntil and opensAt. No group has any before the format is 3.
local function groupState(q, group)
  local key = q.name .. ':' .. group
  groupStates[key] = groupStates[key] or cjson.decode(version >= 3 and call('HGET', q.groups, group) or '{}')
  return groupStates[key]
end

local function groupLimit(q, group, name)
  if version < 3 then return nil end
  return (groupState(q, group).limits or NOTHING)[name] or (limitsOf(q).perGroup or NOTHING)[name]
end

-- When a group's hold and rate limit let it go on, if either stops it now.
local function groupOpensAt(q, group)
  local state, limit = groupState(q, group), groupLimit(q, group, 'rateLimit')
  local time = state.heldUntil or 0
  if limit and state.starts then
    if moveBack(state.starts) then state.startsUntil = now + limit.perMs end
    time = math.max(time, select(2, permits(state.starts, limit)) or 0)
  end
  return time > now and time or nil
end

local function isGroupOpen(q, group)
  return version < 3 or not (groupState(q, group).paused or groupOpensAt(q, group))
end

-- When a group's wait ended, if no take has let it go on since.
local function reopenedAt(q, group)
  local time = version >= 3 and group and groupState(q, group).opensAt
  return time and time <= now and time
end

-- Stores what is left of a group's state.
local function saveGroup(q, group)
  local state, opensAt = groupState(q, group), groupOpensAt(q, group)
  if (state.heldUntil or 0) <= now then state.heldUntil = nil end
  if (state.startsUntil or 0) <= now then state.starts, state.startsUntil = nil end
  state.opensAt = opensAt
  if next(state) then call('HSET', q.groups, group, cjson.encode(state)) else call('HDEL', q.groups, group) end
  if not (opensAt or state.startsUntil) then return call('ZREM', q.parked, group) end
  -- Whichever instance has a free slot by then must know the time.
  if call('ZADD', q.parked, 'CH', opensAt or state.startsUntil, group) == 1 and opensAt then wake(q) end
end

local function countGroupStart(q, group)
  local limit = groupLimit(q, group, 'rateLimit')
  if not limit then return end
  local state = groupState(q, group)
  state.starts, state.startsUntil = state.starts or {}, now + limit.perMs
  countStarts(state.starts, limit, 1)
  saveGroup(q, group)
end
`;
