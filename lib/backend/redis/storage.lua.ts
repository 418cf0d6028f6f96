/** Finding the queues that are stored, summing one up, and removing one. */
export const QUEUES = /* lua */ `
local SCAN_COUNT, SAMPLE_SIZE = 5000, 100

-- Answers with the names, or with the cursor from which to go on looking for an earlier release's queues.
function ops.queues(op)
  if call('SISMEMBER', queuesKey, COMPLETE) == 0 then
    local start = root .. ':queue:'
    local cursor, keys = unpack(call('SCAN', op.cursor, 'MATCH', start .. '*:meta', 'COUNT', SCAN_COUNT))
    for _, key in ipairs(keys) do register(queue(string.match(key, '[^:]+', #start + 1))) end
    if cursor ~= '0' then return { cursor = cursor } end
    for _, name in ipairs(call('HKEYS', bindingsKey)) do register(queue(name)) end
    call('SADD', queuesKey, COMPLETE)
  end
  local names = {}
  for _, name in ipairs(call('SMEMBERS', queuesKey)) do
    if name ~= COMPLETE then names[#names + 1] = name end
  end
  return { names = names }
end

-- Reading every job would hold Redis up. The oldest is near the front, or first in its priority or its set.
local function oldestReadyAt(q)
  local ids, oldest = pageOfIds(q, 'ready', 0, SAMPLE_SIZE), now
  if #ids == SAMPLE_SIZE then
    local score = 0
    while true do
      local first = call('ZRANGEBYSCORE', q.prioritized, score, '+inf', 'WITHSCORES', 'LIMIT', 0, 1)
      if not first[1] then break end
      ids[#ids + 1], score = first[1], (math.floor(first[2] / 2 ^ 32) + 1) * 2 ^ 32
    end
    ids[#ids + 1] = call('ZRANGE', q[BLOCKED], 0, 0)[1]
    ids[#ids + 1] = call('ZRANGEBYSCORE', q.delayed, '-inf', lastDue, 'LIMIT', 0, 1)[1]
  end
  for _, id in ipairs(ids) do
    local readyAt, timestamp = unpack(call('HMGET', q[id], 'readyAt', 'timestamp'))
    oldest = math.min(oldest, readyAt or string.match(id, ':(%d+)$') or timestamp or now)
  end
  return oldest
end

local function isDeclared(q)
  for _, other in ipairs(runningInstances()) do
    if call('HEXISTS', other.key, q.name) == 1 then return true end
  end
  return false
end

-- 'used' says that something is stored, if only a schedule, a subscription, a key or a job that has expired.
function ops.overview(op, q)
  local counts = ops.count(op, q)
  counts.oldestReadyMs = counts.ready > 0 and now - oldestReadyAt(q) or 0
  -- Only recovered jobs are in this list. Those that are active without a lock will be.
  counts.interrupted = call('LLEN', q.wait)
  for _, id in ipairs(call('LRANGE', q.active, 0, -1)) do
    counts.interrupted = counts.interrupted + 1 - call('EXISTS', q[id] .. ':lock')
  end
  counts.declared = isDeclared(q)
  counts.subscribed = call('HEXISTS', bindingsKey, q.name) == 1
  counts.used = counts.ready + counts.delayed + counts.running > 0 or counts.paused or counts.subscribed
    or call('EXISTS', q.failed, q.completed, q['repeat'], q.taken, q.groups) > 0 or counts.heldUntil ~= nil
  return counts
end

-- Removes a slice of a queue, and tells whether it is gone.
function ops.removeQueue(op, q)
  storeBinding(q.name, nil)
  local names = call('ZRANGE', q['repeat'], 0, sliceSize() - 1)
  for _, name in ipairs(names) do ops.unschedule({ queue = q.name, name = name }, q) end
  if spend(names) then return false end
  -- Parents and the blocked go first, or removing a part or the first of a group would start another.
  for _, state in ipairs({ 'parents', 'blocked', 'delayed', 'ready', 'running', 'dead', 'completed' }) do
    if removeSlice(q, pageOfIds(q, state, 0, sliceSize()), state) then return false end
  end
  for _, name in ipairs(call('ZRANGE', q.holds, 0, -1)) do unpin(q, name) end
  announceRoom(q)
  flushAll()
  retireIds(tonumber(call('GET', q.id) or 0))
  call('UNLINK', q.id, q.meta, q.marker, q.pc, q.limiter, q.stalled, q['stalled-check'], q.keyed, q.taken, q.takenBy)
  call('UNLINK', q.groups, q.parked, q.calls, q['limiter-seen'])
  limitsByQueue[q], groupStates = nil, {}
  if not isDeclared(q) then call('SREM', queuesKey, q.name) end
  return true
end

function ops.health()
  assertMemory()
end
`;
