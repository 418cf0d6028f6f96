/**
 * A group is a sorted set of its unfinished jobs, and only the first may run. The others are blocked: they wait
 * in BullMQ's state for jobs that depend on others, or are put there when their delay is over.
 */
export const GROUPS = /* lua */ `
local BLOCKED = 'waiting-children'
-- Jobs go by their id. These scores come before all ids.
local PINNED, RUNNING = -1, 0

local function groupKey(q, group)
  return q['group:' .. group]
end

local function firstOfGroup(q, group)
  return call('ZRANGE', groupKey(q, group), 0, 0)[1]
end

local function block(q, id)
  if call('ZREM', q.prioritized, id) == 1 then call('ZADD', q[BLOCKED], id, id) end
end

-- The next job goes to the back of the queue, which is how groups take turns.
local function advanceGroup(q, group)
  local id = firstOfGroup(q, group)
  if not id or call('ZREM', q[BLOCKED], id) == 0 then return end
  -- BullMQ promotes only a job that is delayed.
  call('ZADD', q.delayed, 0, id)
  bull.promote(q, { q[''], id })
  wake(q)
end

local function joinGroup(q, group, id)
  raiseFormat()
  local first = firstOfGroup(q, group)
  call('ZADD', groupKey(q, group), id, id)
  if not first then return end
  if firstOfGroup(q, group) == first then return block(q, id) end
  -- A dead job that returns goes before newer ones, unless one of them is running.
  if not call('LPOS', q.active, first) then return block(q, first) end
  call('ZADD', groupKey(q, group), RUNNING, first)
  block(q, id)
end

-- Call when a job stops running but stays in its group.
local function reorderGroup(q, group, id)
  if call('ZADD', groupKey(q, group), 'XX', 'CH', id, id) == 1 then advanceGroup(q, group) end
end

local function leaveGroup(q, group, member)
  if call('ZREM', groupKey(q, group), member) == 1 then advanceGroup(q, group) end
end

-- A pin stands first in a group for a handler that still runs after its lease has ended. It lasts until its
-- instance releases it or stops renewing it. The key 'holds' has the pins by the time at which they end.
local function pinOf(lease)
  return lease.id .. ' ' .. lease.token .. ' ' .. lease.group
end

local function pinGroup(q, lease)
  call('ZADD', groupKey(q, lease.group), PINNED, pinOf(lease))
  call('ZADD', q.holds, serverTime() + leaseMs, pinOf(lease))
end

local function unpin(q, pin)
  if call('ZREM', q.holds, pin) == 1 then leaveGroup(q, string.match(pin, '[^ ]+$'), pin) end
end

local function unpinExpired(q)
  for _, pin in ipairs(call('ZRANGEBYSCORE', q.holds, '-inf', serverTime())) do unpin(q, pin) end
end

function ops.renewPins(op, q)
  for _, lease in ipairs(op.leases) do call('ZADD', q.holds, 'XX', serverTime() + leaseMs, pinOf(lease)) end
end

function ops.unpin(op, q)
  unpin(q, pinOf(op))
end
`;
