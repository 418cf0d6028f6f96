/** Handing ready jobs to an instance. */
export const TAKE = /* lua */ `
-- A take ends once it has this much, so that the instance can start on it while Redis reads the next.
local TAKE_BYTES = 1024 * 1024
-- When to look again at jobs that are left to another instance, or wait for a run there. Nobody announces those.
local LOOK_AGAIN_MS = 250
local META_FIELDS = { 'paused', 'pausedUntil', 'limits', 'limitsBy', 'reviewFrom' }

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
    job.excused, job.uncounted = job.ats, (job.group or next(limitsOf(q))) and true
    call('HSET', key, 'excused', job.ats)
  end
  if job.group then
    call('ZADD', groupKey(q, job.group), RUNNING, id)
    if not job.uncounted then countGroupStart(q, job.group) end
  end
  if job.run then noteCall(q, job.run, { { id = id, token = op.token } }) end
  if job.watchers then changed(q, id) end
  if job.steps then job.results = steps.results(q, id) end
  sendPayload(job.data)
  job.name, job.delay, job.data = nil
  if job.opts or job.watchers then job.opts, job.watchers = nil end
end

-- Puts a ready job elsewhere if it may not start after all, and tells whether it did.
local function setAside(op, q, id, job)
  if parts.chores and job.partOf and parts.isCancelled(job) then
    block(q, id)
  elseif job.group and frontOf(q, job.group) ~= id then
    -- Its limits have changed, or BullMQ's scripts made it ready without a look at its group.
    block(q, id)
    advanceGroup(q, job.group)
  elseif job.rjk and isUpcoming(q, id) then
    -- An earlier release has made it ready, but not taken it.
    later('ZADD', q.delayed, string.match(id, '%d+$') * DELAY_SCALE, id)
  elseif job.run and countCalls(q, job.run) >= op.concurrency * (op.batchSize or 1) then
    -- The runs of a schedule overlap no more than they would in one process.
    enqueue(q, id, job, now + LOOK_AGAIN_MS)
  else
    return not job.data
  end
  return true
end

-- Adds up to 'count' to the jobs. Tells whether there may be more, and whether any were left to another instance.
local function takeReady(op, q, count, jobs)
  local bytes, wanted, passed = 0, count, 0
  while true do
    local chosen, unread = readyForCaller(q, wanted)
    local ids, outdated = chosen or call('ZRANGE', q.prioritized, 0, wanted), false
    for _, id in ipairs(ids) do
      if #jobs == count or bytes >= TAKE_BYTES or passed >= sliceSize() then return true end
      -- A table that is made with its fields need not grow.
      local job = { id = id, name = nil, data = nil, timestamp = nil, priority = nil, delay = nil, ats = nil }
      record(call('HGETALL', q[id]), job)
      -- It may be a suspect, which runs first and alone. No start that is counted now must wait for that.
      if job.stc and not op.mayWait and (version >= 3 or limitsOf(q).rateLimit) then
        if jobs[1] then return true end
        op.mayWait = true
      end
      later('ZREM', q.prioritized, id)
      if setAside(op, q, id, job) then
        passed, outdated = passed + 1, true
      else
        bytes, jobs[#jobs + 1] = bytes + #job.data + (job.steps or 0), job
        start(op, q, id, job)
        outdated = job.group and isParallel(q, job.group) and advanceGroup(q, job.group)
      end
      if outdated then break end
    end
    if not outdated and #ids <= wanted then return unread, chosen and call('EXISTS', q.prioritized) == 1 end
    -- Where each start brings another job to the front, it is cheaper to read one at a time.
    wanted = outdated and 0 or count - #jobs
  end
end

-- Up to op.count jobs. 'waitMs' says that there are no more now, and is 0 unless it is known until when.
function ops.take(op, q)
  local jobs, meta = {}, readFields(q, 'meta', META_FIELDS)
  limitsByQueue[q] = meta.limits and cjson.decode(meta.limits) or NOTHING
  adoptLimits(op, q, meta)
  local heldMs = (meta.pausedUntil or 0) - now
  if heldMs > 0 then return { jobs = jobs, waitMs = heldMs } end
  -- Any job that is due may be the one to go first.
  local moreDue, dueAt = promoteDue(q, true)
  if moreDue then return { jobs = jobs } end
  if meta.paused then return { jobs = jobs, waitMs = 0 } end

  local moreGroups, room, waitMs = unparkGroups(q, meta.reviewFrom), roomOf(q, op.batchSize)
  local more, left, counted = false, false, 0
  if room > 0 then
    more, left = takeReady(op, q, math.min(op.count, room), jobs)
    for _, job in ipairs(jobs) do counted = counted + (job.uncounted and 0 or 1) end
    countQueueStarts(q, counted)
    if counted == room then room, waitMs = roomOf(q, op.batchSize) end
  end
  if room > 0 and (more or moreGroups) then return { jobs = jobs, payloads = #jobs } end
  local opensAt = version >= 3 and call('ZRANGE', q.parked, '0', '0', 'WITHSCORES')[2] or math.huge
  if room > 0 then
    waitMs = math.min(dueAt or math.huge, opensAt, left and now + LOOK_AGAIN_MS or math.huge) - now
    waitMs = waitMs < math.huge and math.max(1, waitMs) or 0
  elseif waitMs > 0 then
    waitMs = math.max(1, math.min(waitMs, opensAt - now))
  end
  -- No other instance could start anything either.
  if room > 0 and not left or waitMs == 0 then readied[q.name] = nil end
  return { jobs = jobs, payloads = #jobs, waitMs = waitMs }
end
`;
