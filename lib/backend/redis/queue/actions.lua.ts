/** What callers do to stored jobs, and to a queue as a whole. Each action tells whether it took effect. */
export const ACTIONS = /* lua */ `
local actions = {}

local END_FIELDS = { 'replyTo', 'watchers', 'group', 'deid', 'takenUntil', 'rerunAt', 'steps', 'partOf', 'spans' }

-- Deletes a job that has left its set. Here and below, 'job' has its END_FIELDS.
local function discard(q, id, job)
  if job.steps then steps.clear(q, id) end
  if job.deid then indexByKey(q, job.deid, id, false) end
  later('DEL', nil, q[id])
end

-- What follows when a job becomes 'completed', 'dead' or 'removed'. Its requests are told of 'ending'.
local function ended(q, id, job, outcome, ending)
  local key = job.deid
  if key and call('GET', ownerKey(q, key)) == id then
    call('DEL', ownerKey(q, key))
    if job.takenUntil and outcome == 'completed' then keepKeyTaken(q, key, id, tonumber(job.takenUntil)) end
  end
  announceRoom(q)
  if job.replyTo then answer(job.replyTo, ending) end
  -- A part keeps its group until its parent has moved on, as its handler does in one process.
  if job.partOf then parts.ended(job.partOf, outcome) end
  if job.group and leaveGroup(q, job.group, id) then advanceGroup(q, job.group) end
end

-- Takes a running job out of its list, and frees its lock.
local function unlock(q, id)
  later('LREM', q.active, id)
  later('DEL', nil, q[id] .. ':lock')
  later('SREM', q.stalled, id)
  slotFreed(q)
end

-- Aborts the job's handler, if it has one. Refuses the job that a schedule has stored ahead, since the schedule
-- would end with it.
function actions.remove(q, id, state)
  if isUpcoming(q, id) then return false end
  if parts.cascaded and not finishedSets[state] then
    state = stateOf(q, id)
    if not state or finishedSets[state] then return false end
  end
  local job = readFields(q, id, END_FIELDS)
  if finishedSets[state] then
    later('ZREM', q[finishedSets[state]], id)
  elseif state == 'running' then
    local token = call('GET', q[id] .. ':lock')
    local limited = job.group or limitsOf(q).totalConcurrency or call('HEXISTS', q[id], 'run') == 1
    if token and limited then pin(q, { id = id, token = token, group = job.group }) end
    if token then notify({ type = 'cancelled', queue = q.name, id = id, token = token }) end
    unlock(q, id)
  else
    dequeue(q, id)
  end
  discard(q, id, job)
  if job.watchers then tellWatchers(job.watchers) end
  if finishedSets[state] then return true end
  ended(q, id, job, 'removed')
  if job.spans then parts.cancel(q, id, job.spans) end
  return true
end

-- Tells whether the slice was full.
local function removeSlice(q, ids, state)
  for _, id in ipairs(ids) do actions.remove(q, id, state) end
  return spend(ids)
end

-- Leaves the newest 'max' finished jobs in a state. Tells whether it may have more to remove.
local function removeOldest(q, state, max)
  local set = q[finishedSets[state]]
  local excess = call('ZCARD', set) - max
  return excess > 0 and removeSlice(q, call('ZRANGE', set, 0, math.min(excess, sliceSize()) - 1), state)
end

-- Completes a job that has left its set, or makes it dead. 'op' is a Settlement.
local function finish(op, q, job)
  local id, outcome = op.id, op.outcome
  if op.keep or job.watchers then
    local fields = { 'finishedOn', nowText, 'atm', op.attempt, op.death and 'failedReason' or 'returnvalue', op.value or '' }
    addField(fields, 'progress', op.progress)
    addField(fields, 'death', op.death)
    call('HSET', q[id], unpack(fields))
  end
  if job.watchers then
    local last = readJob(q, id)
    last.state = outcome
    tellWatchers(job.watchers, last)
  end
  if op.keep then
    if job.steps and outcome == 'completed' then steps.clear(q, id) end
    if job.deid then indexByKey(q, job.deid, id, true) end
    if job.replyTo or job.watchers then call('HDEL', q[id], 'replyTo', 'watchers') end
    later('ZADD', q[finishedSets[outcome]], finishedScore(id, now), id)
  else
    discard(q, id, job)
  end
  for _, publish in ipairs(op.publishes or NOTHING) do add(queue(publish.queue), publish.draft) end
  ended(q, id, job, outcome, op.ending)
  if op.keep and op.max then removeOldest(q, outcome, op.max) end
end

-- Makes a dead job unfinished, but puts it in no set.
local function restart(q, id)
  later('ZREM', q.failed, id)
  call('HDEL', q[id], 'finishedOn', 'processedOn', 'failedReason', 'atm', 'death', 'stc', 'overruns', 'lastError')
  call('HDEL', q[id], 'postponed', 'rank', 'behind')
  call('HSET', q[id], 'readyAt', now)
  local job = readFields(q, id, { 'deid', 'group', 'partOf', 'parts', 'spans' })
  local key, group = job.deid, job.group
  if key and not duplicateOf(q, { dedupeKey = key }) then call('SET', ownerKey(q, key), id) end
  -- It may be the oldest of its group, and an earlier release does not mark the job that it runs.
  local first = group and call('ZRANGE', groupKey(q, group), '0', '0')[1]
  if first and call('LPOS', q.active, first) then call('ZADD', groupKey(q, group), RUNNING, first) end
  return job
end

function actions.revive(q, id)
  if parts.cascaded and not call('ZSCORE', q.failed, id) then return false end
  local job = restart(q, id)
  if job.parts then parts.retry(q, id, job) else requeue(q, id) end
  if job.partOf then parts.revived(job.partOf) end
  return true
end

function actions.promote(q, id)
  if awaitsParts(q, id) then return false end
  later('ZREM', q.delayed, id)
  call('HSET', q[id], 'readyAt', now, 'delay', 0)
  requeue(q, id)
  changed(q, id)
  return true
end

-- Acts on one job if it is in op.state, or else on a slice of up to op.limit jobs in that state. Counts them.
function ops.act(op, q)
  local act, state = actions[op.action], op.state
  if not op.limit then
    local id = idOf(op, q)
    local found = id and stateOf(q, id)
    local fits = found == state or found and state == 'unfinished' and not finishedSets[found]
    return fits and not isUpcoming(q, id) and act(q, id, found) and 1 or 0
  end
  -- Jobs stored ahead that an earlier release has made ready cannot be removed, and may fill a page.
  local limit, extra = math.min(op.limit, sliceSize()), state == 'ready' and call('ZCARD', q['repeat']) or 0
  local ids, done = pageOfIds(q, state, countExpired(q, state), limit + extra), 0
  for _, id in ipairs(ids) do
    if done < limit and act(q, id, state) then done = done + 1 end
  end
  spend(ids)
  return done
end

function ops.pause(op, q)
  if not op.paused then
    call('HDEL', q.meta, 'paused', 'pausedUntil')
    return wake(q)
  end
  register(q)
  call('HSET', q.meta, 'paused', 1)
  notify({ type = 'paused', queue = q.name })
end

-- For how long a RetryLater still stops the whole queue, if one does.
local function heldForMs(q)
  local leftMs = version >= 2 and (call('HGET', q.meta, 'pausedUntil') or 0) - now or 0
  return leftMs > 0 and leftMs or nil
end

local function holdFor(q, ms)
  if ms <= (heldForMs(q) or 0) then return end
  raiseFormat(2)
  call('HSET', q.meta, 'pausedUntil', now + ms)
  notify({ type = 'paused', queue = q.name })
end

function ops.endHold(op, q)
  if call('HDEL', q.meta, 'pausedUntil') == 1 then wake(q) end
end
`;
