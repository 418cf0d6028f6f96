/** Keeping the jobs that were taken. A lease is a job's id, its lock's token and its count of starts. */
export const LOCKS = /* lua */ `
-- Why a lease is over, if it is. A lock that ran out is taken again, unless the job has moved on.
local function lossOf(q, lease)
  local lock = q[lease.id] .. ':lock'
  local token = call('GET', lock)
  if token == lease.token then return nil end
  local starts = call('HGET', q[lease.id], 'ats')
  if not starts then return 'removed' end
  if token or starts ~= lease.starts or not call('LPOS', q.active, lease.id) then return 'expired' end
  call('SET', lock, lease.token, 'PX', leaseText)
end

-- Puts a running job back among the waiting.
local function release(q, id, dueAt)
  unlock(q, id)
  requeue(q, id, dueAt)
  changed(q, id)
end

-- For a take whose answer never came.
function ops.untake(op, q)
  for _, id in ipairs(call('LRANGE', q.active, 0, -1)) do
    if call('GET', q[id] .. ':lock') == op.token then release(q, id) end
  end
end

function ops.progress(op, q)
  if call('GET', q[op.id] .. ':lock') ~= op.token then return end
  call('HSET', q[op.id], 'progress', op.progress)
  changed(q, op.id)
end

-- Tells for each lease why it is over, or false.
function ops.renew(op, q)
  local losses = {}
  for i, lease in ipairs(op.leases) do
    losses[i] = lossOf(q, lease) or false
    if not losses[i] then
      call('PEXPIRE', q[lease.id] .. ':lock', leaseText)
      later('SREM', q.stalled, lease.id)
    end
  end
  return losses
end

-- Says whether a death of the instance would leave these starts uncounted. It counts from when a handler begins.
function ops.excuse(op, q)
  for _, lease in ipairs(op.leases) do
    if call('HGET', q[lease.id], 'ats') == lease.starts then
      call('HSET', q[lease.id], 'excused', op.excused and lease.starts or '')
      if not op.excused then call('HSET', q[lease.id], 'processedOn', now) end
      if op.overruns then call('HSET', q[lease.id], 'overruns', op.overruns) end
    end
  end
end
`;
