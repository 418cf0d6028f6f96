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

-- The job that comes first goes to the back of the queue, which is how groups take turns. But a turn is not
-- over when a pin leaves and its job stays.
local function leaveGroup(q, group, member)
  local first, second = unpack(call('ZRANGE', groupKey(q, group), '0', '1'))
  call('ZREM', groupKey(q, group), member)
  if first ~= member or not tonumber(second) then return end
  local pinned = string.match(member, '^(%d+) ')
  if not (pinned and call('ZSCORE', groupKey(q, group), pinned)) then call('HSET', q[second], 'turn', nextId(q)) end
  unblock(q, second)
end

-- A pin stands first in a group for a handler that still runs after its lease has ended. It lasts until its
-- instance releases it or stops renewing it. The key 'holds' has the pins by the time at which they end.
-- A job without a group is pinned in one of its own, ':<id>', and names the pin in its field 'pin'.
local function pinOf(lease)
  return lease.id .. ' ' .. lease.token .. ' ' .. lease.group
end

local function pinGroup(q, lease)
  call('ZADD', groupKey(q, lease.group), PINNED, pinOf(lease))
  call('ZADD', q.holds, serverTime() + leaseMs, pinOf(lease))
  if lease.group ~= ':' .. lease.id then return end
  call('ZADD', groupKey(q, lease.group), RUNNING, lease.id)
  call('HSET', q[lease.id], 'pin', pinOf(lease))
end

local function unpin(q, pin)
  if call('ZREM', q.holds, pin) == 0 then return end
  local id, group = string.match(pin, '^([^ ]+) .* ([^ ]+)$')
  if group ~= ':' .. id then return leaveGroup(q, group, pin) end
  call('DEL', groupKey(q, group))
  unblock(q, id)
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
