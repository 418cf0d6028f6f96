/** Storing the outcome of an attempt. */
export const SETTLE = /* lua */ `
-- With 'rerunAt', newer data has come, which starts with a clean record.
local function retry(op, q, rerunAt)
  local id, job = op.id, q[op.id]
  local delay = math.max(op.delayMs or 0, (rerunAt or 0) - now)
  bull.moveToDelayed(q, { q[''], now, id, op.token, delay, op.costsAttempt and '0' or '1' }, job)
  call('HSET', job, 'readyAt', now + delay)
  call('HDEL', job, 'overruns')
  if rerunAt then call('HDEL', job, 'atm', 'stc') else call('HSET', job, 'lastError', op.lastError) end
  if op.wholeQueue then holdFor(q, op.delayMs) end
  changed(q, id)
  wake(q)
end

-- BullMQ orders the jobs of one millisecond by the text of their ids, which would not keep the newest.
local function keepNewest(q, set, id, max)
  local last = call('ZREVRANGEBYSCORE', set, now + 1000, now, 'WITHSCORES', 'LIMIT', 0, 1)[2]
  call('ZADD', set, last + 2 ^ -11, id)
  removeOldest(q, set, max)
end

local function finish(op, q, job)
  local id, key = op.id, q[op.id]
  local last = job.watchers and readJob(q, id)
  local keepsKey = job.takenUntil and not op.death and ownerOf(q, job.deid) == id
  if job.replyTo or job.watchers then call('HDEL', key, 'replyTo', 'watchers') end
  if op.keep and op.progress then call('HSET', key, 'progress', op.progress) end
  if op.keep and op.death then call('HSET', key, 'death', op.death) end
  local state, field = finishedSets[op.outcome], op.death and 'failedReason' or 'returnvalue'
  local options = { token = op.token, keepJobs = { count = op.keep and -1 or 0 }, attempts = 0, maxMetricsSize = '' }
  local code = bull.moveToFinished(q, { id, now, field, op.value or '', state, '0', q[''], options }, key, q[state])
  if code ~= 0 then return 'expired' end
  if keepsKey then keepKeyTaken(q, job.deid, id, tonumber(job.takenUntil)) end
  if last then
    last.state, last.finishedOn, last.atm = op.outcome, now, (last.atm or 0) + 1
    last.progress, last.death, last[field] = op.progress, op.death, op.value
  end
  op.last = last
  ended(q, id, job, op)
  if op.keep and op.max then keepNewest(q, q[state], id, op.max) end
  return 'stored'
end

-- 'watched' asks for the operation again, with the result that it left out.
function ops.settle(op, q)
  local loss = lossOf(q, op)
  local id = op.id
  -- A cancel pins the group, in case the handler still runs.
  if loss and op.group and not op.handling then unpin(q, pinOf(op)) end
  -- A job that moved on without stalling was settled by an earlier try, whose answer was lost.
  if loss and op.again and (loss == 'removed' or (call('HGET', q[id], 'stc') or nil) == op.stalls) then
    return 'stored'
  end
  if loss then return loss end
  local job = readFields(q, id, 'rerunAt', 'replyTo', 'watchers', 'group', 'deid', 'takenUntil')
  local rerunAt = job.rerunAt
  if job.watchers and op.resultLeftOut then return 'watched' end
  if op.group and op.handling then pinGroup(q, op) end
  if rerunAt or op.outcome == 'retrying' then
    retry(op, q, rerunAt)
  elseif op.outcome == 'returned' then
    requeue(q, id, op.token)
  else
    return finish(op, q, job)
  end
  if op.group then reorderGroup(q, op.group, id) end
  return rerunAt and 'superseded' or 'stored'
end
`;
