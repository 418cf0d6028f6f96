/** What callers do to stored jobs, and to a queue as a whole. Each action tells whether it took effect. */
export const ACTIONS = /* lua */ `
-- The most jobs that one operation removes unasked.
local SWEEP_LIMIT = 1000
local actions = {}

-- What follows the end of a job, be it completed, dead or removed. Watchers are told of 'ending.last'.
local function ended(q, id, job, ending)
  if job.group then leaveGroup(q, job.group, id) end
  if job.deid then indexByKey(q, job.deid, id, ending.keep) end
  if job.watchers then tellWatchers(job.watchers, ending.last) end
  for _, publish in ipairs(ending.publishes or {}) do add(queue(publish.queue), publish.draft) end
  announceRoom(q)
  answer(job.replyTo, ending.ending)
end

-- Refuses the job that a schedule has stored ahead, since the schedule would end with it.
function actions.remove(q, id)
  local job = readFields(q, id, 'replyTo', 'group', 'deid', 'watchers')
  if bull.removeJob(q, { id, '0', q[''] }, q[id]) ~= 1 then return false end
  ended(q, id, job, {})
  return true
end

-- Leaves the newest 'max' of a set of finished jobs. Tells whether it has more to remove.
local function removeOldest(q, set, max)
  local excess = call('ZCARD', set) - max
  if excess <= 0 then return false end
  for _, id in ipairs(call('ZRANGE', set, 0, math.min(excess, SWEEP_LIMIT) - 1)) do actions.remove(q, id) end
  return excess > SWEEP_LIMIT
end

function actions.revive(q, id)
  bull.reprocessJob(q, { id, 'LPUSH', 'failedReason', 'failed', '1', '0' }, q[id])
  call('HDEL', q[id], 'death', 'stc', 'overruns', 'lastError')
  call('HSET', q[id], 'readyAt', now)
  local key, group = unpack(call('HMGET', q[id], 'deid', 'group'))
  local owner = key and ownerOf(q, key)
  if owner and tonumber(owner) > tonumber(id) then
    -- The key stays with the newer job, whose data must run last. BullMQ returns a job with this score too.
    call('ZADD', q.prioritized, call('HGET', q[id], 'priority') * 2 ^ 32, id)
  elseif key then
    call('SET', q.de .. ':' .. key, id)
  end
  if group then joinGroup(q, group, id) end
  wake(q)
  return true
end

function actions.promote(q, id)
  bull.promote(q, { q[''], id })
  call('HSET', q[id], 'readyAt', now)
  changed(q, id)
  wake(q)
  return true
end

-- Acts on one job if it is in op.state, or else on up to op.limit jobs in that state. Counts them.
function ops.act(op, q)
  if not op.limit then
    local id = idOf(op, q)
    return id and stateOf(q, id) == op.state and not isUpcoming(q, id) and actions[op.action](q, id) and 1 or 0
  end
  -- The due runs of schedules cannot be removed, and may fill a page.
  local done, extra = 0, op.state == 'ready' and call('ZCARD', q['repeat']) or 0
  for _, id in ipairs(pageOfIds(q, op.state, 0, op.limit + extra)) do
    if done < op.limit and actions[op.action](q, id) then done = done + 1 end
  end
  return done
end

-- Removes a job, and aborts its handler if it has one.
local function cancel(q, id)
  local lock = q[id] .. ':lock'
  local token = call('GET', lock)
  if token then
    local group = call('HGET', q[id], 'group')
    if group then pinGroup(q, { id = id, token = token, group = group }) end
    call('DEL', lock)
    call('SREM', q.stalled, id)
    notify({ type = 'cancelled', queue = q.name, id = id, token = token })
  end
  return actions.remove(q, id)
end

function ops.cancel(op, q)
  local id = idOf(op, q)
  local state = id and stateOf(q, id)
  if not state or finishedSets[state] or isUpcoming(q, id) then return false end
  return cancel(q, id)
end

function ops.pause(op, q)
  if op.paused then register(q) end
  bull.pause(q, { op.paused and 'paused' or 'resumed', '0' })
  notify({ type = op.paused and 'paused' or 'wake', queue = q.name })
end

-- For how long a RetryLater still stops the whole queue, if one does.
local function heldForMs(q)
  local leftMs = raised and (call('HGET', q.meta, 'pausedUntil') or 0) - now or 0
  return leftMs > 0 and leftMs or nil
end

local function holdFor(q, ms)
  if ms <= (heldForMs(q) or 0) then return end
  raiseFormat()
  call('HSET', q.meta, 'pausedUntil', now + ms)
  notify({ type = 'paused', queue = q.name })
end

function ops.endHold(op, q)
  if call('HDEL', q.meta, 'pausedUntil') == 1 then wake(q) end
end
`;
