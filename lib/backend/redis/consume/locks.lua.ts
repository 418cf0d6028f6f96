/** Taking jobs and keeping them. A lease is a job's id, its lock's token and its count of starts. */
export const CONSUME = /* lua */ `
local TAKE_BYTES, BLOCK_LIMIT = 8 * 1024 * 1024, 1000

-- A schedule's new run is skipped while its last one still waits for an attempt that counts, as after RetryLater.
local function isSkipped(q, id, schedule)
  local lastId = isUpcoming(q, id) and call('HGET', scheduleKey(q, schedule), 'lastId')
  local state = lastId and stateOf(q, lastId)
  return (state == 'ready' or state == 'delayed') and tonumber(call('HGET', q[lastId], 'atm') or 0) == 0
end

-- Up to op.count jobs. 'waitMs' says that there are no more now, and is 0 unless it is known until when.
function ops.take(op, q)
  local jobs, bytes, blocked = {}, 0, 0
  local heldMs = heldForMs(q)
  if heldMs then return { jobs = jobs, waitMs = heldMs } end
  local args = { q[''], now, { token = op.token, lockDuration = leaseMs, limiter = op.limiter } }
  while #jobs < op.count and bytes < TAKE_BYTES and blocked < BLOCK_LIMIT do
    local fields, id, limitedMs, dueAt = unpack(bull.moveToActive(q, args))
    if fields == 0 then return { jobs = jobs, waitMs = dueAt > 0 and math.max(1, dueAt - now) or limitedMs } end
    local job = record(fields)
    if job.group and firstOfGroup(q, job.group) ~= id then
      -- Its delay is over, but it is not its turn. It has not started, so the rate limit must not count it.
      bull.moveJobFromActiveToWait(q, { id, op.token, q[id] })
      block(q, id)
      if op.limiter then call('DECR', q.limiter) end
      blocked = blocked + 1
    else
      if job.rerunAt or job.progress then call('HDEL', q[id], 'rerunAt', 'progress') end
      -- These may not start at once. All others do, and must count if they kill the instance before its next call.
      if op.mayWait or job.stc then
        job.excused = job.ats
        call('HSET', q[id], 'excused', job.ats)
      end
      if job.watchers then changed(q, id) end
      job.id, job.schedule = id, job.rjk and readSchedule(q, job.rjk)
      job.skipped = job.rjk and isSkipped(q, id, job.rjk)
      if job.skipped and op.limiter then call('DECR', q.limiter) end
      job.name, job.opts, job.delay, job.processedOn, job.lastError, job.watchers = nil
      jobs[#jobs + 1], bytes = job, bytes + #(job.data or '')
    end
  end
  return { jobs = jobs }
end

-- Why a lease is over, if it is. A lock that ran out is taken again, unless the job has moved on.
local function lossOf(q, lease)
  local lock = q[lease.id] .. ':lock'
  local token = call('GET', lock)
  if token == lease.token then return nil end
  local starts = call('HGET', q[lease.id], 'ats')
  if not starts then return 'removed' end
  if token or starts ~= lease.starts or not call('LPOS', q.active, lease.id) then return 'expired' end
  call('SET', lock, lease.token, 'PX', leaseMs)
end

local function requeue(q, id, token)
  bull.moveJobFromActiveToWait(q, { id, token, q[id] })
  changed(q, id)
  wake(q)
end

-- For a take whose answer never came.
function ops.untake(op, q)
  for _, id in ipairs(call('LRANGE', q.active, 0, -1)) do
    if call('GET', q[id] .. ':lock') == op.token then requeue(q, id, op.token) end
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
    if not losses[i] then bull.extendLocks(q, { q[''], { lease.token }, { lease.id }, leaseMs }) end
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
