/**
 * A pin stands for a handler that still runs after its lease has ended. It keeps that job from starting again, and
 * counts as running for its group and for `totalConcurrency`. It lasts until its instance releases it or stops
 * renewing it. The key `holds` has the pins by the time at which they end.
 */
export const PINS = /* lua */ `
-- A job without a group is pinned in one of its own, where an earlier release can end the pin too.
local function pinOf(lease)
  return lease.id .. ' ' .. lease.token .. ' ' .. (lease.group or ':' .. lease.id)
end

local function pin(q, lease)
  if lease.group then catchUp(q) end
  local name, key = pinOf(lease), groupKey(q, lease.group or ':' .. lease.id)
  call('ZADD', key, PINNED, name)
  call('ZADD', q.holds, serverTime() + leaseMs, name)
  call('HSET', q[lease.id], 'pin', name)
  if not lease.group then call('ZADD', key, RUNNING, lease.id) end
end

-- Another instance may be waiting for it.
local function slotFreed(q)
  if version >= 3 and limitsOf(q).totalConcurrency then readied[q.name] = true end
end

local function unpin(q, name)
  if call('ZREM', q.holds, name) == 0 then return end
  local id, group = string.match(name, '^([^ ]+) .* ([^ ]+)$')
  local own = group == ':' .. id
  if own then call('DEL', groupKey(q, group)) else leaveGroup(q, group, name) end
  if call('ZREM', q[BLOCKED], id) == 1 then requeue(q, id) elseif not own then advanceGroup(q, group) end
  slotFreed(q)
end

local function unpinExpired(q)
  for _, name in ipairs(call('ZRANGEBYSCORE', q.holds, '-inf', serverTime())) do unpin(q, name) end
end

function ops.renewPins(op, q)
  for _, lease in ipairs(op.leases) do call('ZADD', q.holds, 'XX', serverTime() + leaseMs, pinOf(lease)) end
end

function ops.unpin(op, q)
  unpin(q, pinOf(op))
end
`;
