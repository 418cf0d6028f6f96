/** Taking jobs and keeping them. A lease is a job's id, its lock's token and its count of starts. */
export const CONSUME = /* lua */ `
-- A take ends once it has this much, so that the instance can start on it while Redis reads the next.
local TAKE_BYTES = 1024 * 1024
-- Nobody announces that the jobs which a take left to another instance are gone, or are its own now.
local LEFT_JOBS_MS = 250

-- How many jobs the rate limit lets start, and if none, for how long.
local function permits(q, limiter)
  local left = limiter.max - (call('GET', q.limiter) or 0)
  return left, left <= 0 and math.max(1, call('PTTL', q.limiter))
end

-- Locks a job that has been read, and makes it what the instance is told.
local function start(op, q, id, job)
  local key = q[id]
  job.ats = job.ats and string.format('%d', job.ats + 1) or '1'
  later('LPUSH', q.active, id)
  call('SET', key .. ':lock', op.token, 'PX', leaseText)
  call('HSET', key, 'processedOn', nowText, 'ats', job.ats)
  if job.rerunAt or job.progress then call('HDEL', key, 'rerunAt', 'progress') end
  -- These may not start at once. All others do, and must count if they kill the instance before its next call.
  if op.mayWait or job.stc then
    job.excused = job.ats
    call('HSET', key, 'excused', job.ats)
  end
  if job.watchers then changed(q, id) end
  job.name, job.opts, job.delay, job.data, job.processedOn, job.lastError, job.watchers = nil
  job.id = id
end

-- Up to op.count jobs. 'waitMs' says that there are no more now, and is 0 unless it is known until when.
function ops.take(op, q)
  local jobs, count, heldMs = {}, op.count, heldForMs(q)
  if heldMs then return { jobs = jobs, waitMs = heldMs } end
  -- Any job that is due may be the one to go first.
  local moreDue, dueAt = promoteDue(q, true)
  if moreDue then return { jobs = jobs } end
  if op.limiter then
    local left, waitMs = permits(q, op.limiter)
    if waitMs then return { jobs = jobs, waitMs = waitMs } end
    count = math.min(count, left)
  end
  if call('HEXISTS', q.meta, 'paused') == 1 then return { jobs = jobs, waitMs = 0 } end

  local chosen, unread = readyForCaller(q, count)
  local ids = chosen or call('ZRANGE', q.prioritized, 0, count)
  local seen, bytes = 0, 0
  while seen < math.min(count, #ids) and bytes < TAKE_BYTES do
    seen = seen + 1
    local id = ids[seen]
    local job = record(call('HGETALL', q[id]))
    later('ZREM', q.prioritized, id)
    if job.group and firstOfGroup(q, job.group) ~= id then
      -- BullMQ's scripts make a job ready without a look at its group.
      later('ZADD', q[BLOCKED], id, id)
    elseif job.rjk and isUpcoming(q, id) then
      -- An earlier release has made it ready, but not taken it.
      later('ZADD', q.delayed, string.match(id, '%d+$') * DELAY_SCALE, id)
    elseif job.data then
      bytes = bytes + #job.data
      sendPayload(job.data)
      start(op, q, id, job)
      jobs[#jobs + 1] = job
    end
  end
  if op.limiter and #jobs > 0 and call('INCRBY', q.limiter, #jobs) == #jobs then
    call('PEXPIRE', q.limiter, op.limiter.duration)
  end
  if seen < #ids or unread then return { jobs = jobs, payloads = #jobs } end
  if chosen and call('EXISTS', q.prioritized) == 1 then return { jobs = jobs, payloads = #jobs, waitMs = LEFT_JOBS_MS } end
  readied[q.name] = nil
  return { jobs = jobs, payloads = #jobs, waitMs = dueAt and dueAt - now or 0 }
end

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
local function release(q, id, group, dueAt)
  unlock(q, id)
  if group then reorderGroup(q, group, id) end
  requeue(q, id, dueAt)
  changed(q, id)
end

-- For a take whose answer never came.
function ops.untake(op, q)
  for _, id in ipairs(call('LRANGE', q.active, 0, -1)) do
    if call('GET', q[id] .. ':lock') == op.token then release(q, id, call('HGET', q[id], 'group')) end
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
