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
  if op.wholeQueue then pauseFor(q, op.delayMs) end
  changed(q, id)
  wake(q)
end

-- BullMQ orders the jobs of one millisecond by the text of their ids, which would not keep the newest.
local function keepNewest(q, set, id, max)
  local last = call('ZREVRANGEBYSCORE', set, now + 1000, now, 'WITHSCORES', 'LIMIT', 0, 1)[2]
  call('ZADD', set, last + 2 ^ -11, id)
  removeOldest(q, set, max)
end

local function finish(op, q, replyTo, watchers, key, takenUntil)
  local id, job = op.id, q[op.id]
  local last = watchers and readJob(q, id)
  local keepsKey = takenUntil and not op.death and ownerOf(q, key) == id
  if replyTo or watchers then call('HDEL', job, 'replyTo', 'watchers') end
  if op.keep and op.progress then call('HSET', job, 'progress', op.progress) end
  if op.keep and op.death then call('HSET', job, 'death', op.death) end
  local state, field = finishedSets[op.outcome], op.death and 'failedReason' or 'returnvalue'
  local options = { token = op.token, keepJobs = { count = op.keep and -1 or 0 }, attempts = 0, maxMetricsSize = '' }
  local code = bull.moveToFinished(q, { id, now, field, op.value or '', state, '0', q[''], options }, job, q[state])
  if code ~= 0 then return 'expired' end
  if op.group then leaveGroup(q, op.group, id) end
  if key then indexByKey(q, key, id, op.keep) end
  if keepsKey then keepKeyTaken(q, key, id, tonumber(takenUntil)) end
  if op.keep and op.max then keepNewest(q, q[state], id, op.max) end
  if last then
    last.state, last.finishedOn, last.atm = op.outcome, now, (last.atm or 0) + 1
    last.progress, last.death, last[field] = op.progress, op.death, op.value
    tellWatchers(watchers, last)
  end
  announceRoom(q)
  answer(replyTo, op.ending)
  return 'stored'
end

-- 'watched' asks for the operation again, with the result that it left out.
function ops.settle(op, q)
  local loss = lossOf(q, op, op.leaseMs)
  local id, job = op.id, q[op.id]
  -- A cancel holds the group, in case the handler still runs.
  if loss and op.group and not op.handling then releaseHold(q, holdOf(op)) end
  -- A job that moved on without stalling was settled by an earlier try, whose answer was lost.
  if loss and op.again and (loss == 'removed' or (call('HGET', job, 'stc') or nil) == op.stalls) then
    return 'stored'
  end
  if loss then return loss end
  local rerunAt, replyTo, watchers, key, takenUntil =
    unpack(call('HMGET', job, 'rerunAt', 'replyTo', 'watchers', 'deid', 'takenUntil'))
  if watchers and op.resultLeftOut then return 'watched' end
  if op.group and op.handling then holdGroup(q, op, op.leaseMs) end
  if rerunAt or op.outcome == 'retrying' then
    retry(op, q, rerunAt)
  elseif op.outcome == 'returned' then
    requeue(q, id, op.token)
  else
    return finish(op, q, replyTo, watchers, key, takenUntil)
  end
  if op.group then reorderGroup(q, op.group, id) end
  return rerunAt and 'superseded' or 'stored'
end
`;
