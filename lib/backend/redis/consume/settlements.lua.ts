/** Storing the outcome of an attempt. */
export const SETTLE = /* lua */ `
-- Every running job has name, data, timestamp, priority, delay, processedOn and ats. Most have nothing else to read.
local PLAIN_FIELDS = 7

-- With 'rerunAt', newer data has come, which starts with a clean record.
local function retry(op, q, job)
  local key, dueAt = q[op.id], math.max(now + (op.delayMs or 0), job.rerunAt or 0)
  if op.delayMs or job.rerunAt ~= '0' then
    call('HSET', key, 'readyAt', op.delayMs and dueAt or job.rerunAt, 'delay', dueAt - now)
  end
  call('HDEL', key, 'overruns', 'rank', 'behind')
  if job.rerunAt then
    call('HDEL', key, 'atm', 'stc')
  else
    call('HSET', key, 'lastError', op.lastError, 'lastStart', call('HGET', key, 'processedOn') or now)
    if op.costsAttempt then call('HINCRBY', key, 'atm', 1) end
    if op.postponed then call('HSET', key, 'postponed', op.postponed) end
    if op.yields then sendBehind(q, op.id, job.group) end
  end
  if op.wholeQueue then holdFor(q, op.delayMs) end
  if op.wholeGroup and now + op.delayMs > (groupState(q, job.group).heldUntil or 0) then
    changeGroup(q, job.group, { heldUntil = now + op.delayMs })
  end
  release(q, op.id, dueAt)
end

-- 'watched' asks for the operation again, with the result that it left out.
function ops.settle(op, q)
  local loss = lossOf(q, op)
  -- A cancel pins the job, in case the handler still runs.
  if loss and not op.handling then unpin(q, pinOf(op)) end
  -- A job that moved on without stalling was settled by an earlier try, whose answer was lost.
  if loss and op.again and (loss == 'removed' or (call('HGET', q[op.id], 'stc') or nil) == op.stalls) then
    return 'stored'
  end
  if loss then return loss end
  local plain = not op.group and call('HLEN', q[op.id]) == PLAIN_FIELDS
  local job = plain and {} or readFields(q, op.id, END_FIELDS)
  if job.watchers and op.resultLeftOut then return 'watched' end
  if op.handling then pin(q, op) end
  if job.rerunAt or op.outcome == 'retrying' then
    retry(op, q, job)
  elseif op.outcome == 'returned' then
    release(q, op.id)
  else
    unlock(q, op.id)
    finish(op, q, job)
  end
  return job.rerunAt and 'superseded' or 'stored'
end
`;
