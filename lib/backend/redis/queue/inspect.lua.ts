/** Counting and listing. A blocked job counts as ready, and so does a delayed one that is due. */
export const INSPECT = /* lua */ `
-- Without 'op', expired jobs may be counted.
function ops.count(op, q)
  local due, blocked = call('ZCOUNT', q.delayed, '-inf', lastDue), call('ZCARD', q[BLOCKED])
  local meta = readFields(q, 'meta', { 'paused', 'pausedUntil' })
  local counts = {
    ready = call('LLEN', q.wait) + call('ZCARD', q.prioritized) + due + blocked,
    blocked = blocked,
    delayed = call('ZCARD', q.delayed) - due,
    running = call('LLEN', q.active),
    dead = call('ZCARD', q.failed),
    completed = call('ZCARD', q.completed),
    paused = meta.paused ~= nil,
    heldUntil = tonumber(meta.pausedUntil or 0) > now and tonumber(meta.pausedUntil) or nil,
  }
  if op and op.parents and version >= 3 and counts.delayed > 0 then counts.parents = call('ZCOUNT', q.delayed, AWAITING, '+inf') end
  for state in pairs(finishedSets) do
    if op and counts[state] > 0 then counts[state] = counts[state] - countExpired(q, state) end
  end
  -- The jobs that schedules have stored ahead do not count. Once one of them is not due, neither are the rest.
  local schedules = call('ZCARD', q['repeat'])
  for rank = 0, schedules - 1 do
    -- Only an earlier release takes such a job away, so a long row of them is counted by their times.
    if rank == 100 then
      local passed = math.max(rank, call('ZCOUNT', q['repeat'], '-inf', now))
      counts.ready = math.max(blocked, counts.ready - (passed - rank))
      counts.delayed = math.max(0, counts.delayed - (schedules - passed))
      break
    end
    local name, time = unpack(call('ZRANGE', q['repeat'], rank, rank, 'WITHSCORES'))
    local score = call('ZSCORE', q.delayed, aheadId(name, time))
    if score and tonumber(score) > lastDue then
      counts.delayed = math.max(0, counts.delayed - (schedules - rank))
      break
    end
    if score then counts.ready = counts.ready - 1 end
  end
  return counts
end

local function stateOf(q, id)
  local score = call('ZSCORE', q.delayed, id)
  if score then return tonumber(score) <= lastDue and 'ready' or 'delayed', score end
  if call('ZSCORE', q.prioritized, id) then return 'ready' end
  local finished = finishedStateOf(q, id)
  if finished then return finished ~= 'expired' and finished or nil end
  if call('LPOS', q.active, id) then return 'running' end
  return call('EXISTS', q[id]) == 1 and 'ready' or nil
end

-- Redis copies all that a script reads, and the data can be large.
local function fieldsButData(key)
  local job = {}
  for _, field in ipairs(call('HKEYS', key)) do
    if field ~= 'data' then job[field] = call('HGET', key, field) end
  end
  return job
end

local function readJob(q, id, withoutData)
  local state, score = stateOf(q, id)
  if not state then return nil end
  local job = withoutData and fieldsButData(q[id]) or record(call('HGETALL', q[id]))
  job.id, job.state, job.score = id, state, score
  job.stepNames = job.steps and steps.names(q, id)
  return job
end

function ops.get(op, q)
  local id = idOf(op, q)
  return id and readJob(q, id)
end

-- Up to 'limit' ids in a state, in order, after the first 'skip'. Goes by rank, so a far page is no dearer.
local function pageOfIds(q, state, skip, limit)
  local ids = {}
  local function reaches(size)
    if skip < size then return #ids < limit end
    skip = skip - size
  end
  local function fromList(key)
    if not reaches(call('LLEN', key)) then return end
    local found = call('LRANGE', key, -(skip + limit - #ids), -(skip + 1))
    for i = #found, 1, -1 do ids[#ids + 1] = found[i] end
    skip = 0
  end
  -- The ranks from 'first' to before 'stop', without the jobs that schedules have stored ahead.
  local function fromSet(key, first, stop)
    stop = stop or call('ZCARD', key)
    if stop == first or #ids == limit then return end
    local gaps, hidden = {}, key == q.delayed and upcoming(q) or {}
    for id in pairs(hidden) do
      local rank = call('ZRANK', key, id)
      if rank and rank >= first and rank < stop then gaps[#gaps + 1] = rank end
    end
    if not reaches(stop - first - #gaps) then return end
    first, skip = first + skip, 0
    table.sort(gaps)
    for _, rank in ipairs(gaps) do
      if rank <= first then first = first + 1 end
    end
    for _, id in ipairs(call('ZRANGE', key, first, math.min(stop, first + limit + #gaps) - 1)) do
      if #ids < limit and not hidden[id] then ids[#ids + 1] = id end
    end
  end
  local due = call('ZCOUNT', q.delayed, '-inf', lastDue)
  if state == 'ready' then
    fromList(q.wait)
    fromSet(q.prioritized, 0)
    fromSet(q.delayed, 0, due)
    fromSet(q[BLOCKED], 0)
  elseif state == 'blocked' then
    fromSet(q[BLOCKED], 0)
  elseif state == 'parents' then
    if version >= 3 then fromSet(q.delayed, call('ZCOUNT', q.delayed, '-inf', AWAITING)) end
  elseif state == 'delayed' then
    fromSet(q.delayed, due)
  elseif state == 'running' then
    local all = call('LRANGE', q.active, 0, -1)
    table.sort(all, function(a, b) return #a < #b or #a == #b and a < b end)
    for i = skip + 1, math.min(#all, skip + limit) do ids[#ids + 1] = all[i] end
  else
    fromSet(q[finishedSets[state]], 0)
  end
  return ids
end

-- The ids of a page that ends at op.limit or op.bytes. It is empty while due jobs must first be put in their places.
function ops.list(op, q)
  if op.state == 'ready' and promoteDue(q) then return { ids = {}, more = true } end
  local found, ids, bytes = pageOfIds(q, op.state, op.offset + countExpired(q, op.state), op.limit), {}, 0
  for i, id in ipairs(found) do
    if bytes >= op.bytes then break end
    ids[i], bytes = id, bytes + call('HSTRLEN', q[id], 'data')
    if op.state ~= 'ready' and op.state ~= 'delayed' then
      bytes = bytes + call('HSTRLEN', q[id], 'returnvalue') + call('HSTRLEN', q[id], 'progress')
    end
  end
  return { ids = ids, more = #ids < #found or #ids == op.limit }
end
`;
