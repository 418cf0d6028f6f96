/**
 * A group is a sorted set of its unfinished jobs, and only the first may run. The others are blocked: they wait
 * in BullMQ's state for jobs that depend on others, or are put there when their delay is over.
 */
export const GROUPS = /* lua */ `
-- Jobs go by their id. These scores come before all ids.
local PINNED, RUNNING = -1, 0

local function unblock(q, id)
  if call('ZREM', q[BLOCKED], id) == 1 then requeue(q, id) end
end

-- A dead job that returns goes before newer ones, unless one of them is running.
local function rejoinGroup(q, group, id)
  local first = firstOfGroup(q, group)
  call('ZADD', groupKey(q, group), id, id)
  if not first or firstOfGroup(q, group) == first then return end
  if call('LPOS', q.active, first) then
    call('ZADD', groupKey(q, group), RUNNING, first)
  elseif call('ZREM', q.prioritized, first) == 1 then
    requeue(q, first)
  end
end

-- Call when a job stops running but stays in its group.
local function reorderGroup(q, group, id)
  if call('ZADD', groupKey(q, group), 'XX', 'CH', id, id) == 1 then unblock(q, firstOfGroup(q, group)) end
end

-- The job that comes first goes to the back of the queue, which is how groups take turns. One that only waited
-- for its own pin keeps its place.
local function leaveGroup(q, group, member)
  local first, second = unpack(call('ZRANGE', groupKey(q, group), '0', '1'))
  call('ZREM', groupKey(q, group), member)
  if first ~= member or not tonumber(second) then return end
  if string.match(member, '^%d+') ~= second then call('HSET', q[second], 'turn', nextId(q)) end
  unblock(q, second)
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
