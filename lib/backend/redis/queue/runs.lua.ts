/** Firing schedules. As on the other backends, a run is an ordinary job, and is stored together with the next time. */
export const RUNS = /* lua */ `
local DUE_LIMIT = 100

local function isWaiting(q, id)
  local state = id and stateOf(q, id)
  return state == 'ready' or state == 'delayed'
end

-- Does nothing if another instance was first. Tells whether it added a job.
local function fire(q, run)
  local schedule = readSchedule(q, run.name)
  if not (schedule and schedule.nextAt == run.plannedAt and sameTimes(schedule, run)) then return false end
  local key, ahead = scheduleKey(q, run.name), aheadId(run.name, run.plannedAt)
  -- If the job stored ahead has been taken, that was the run.
  local id, adds = ahead, false
  if isWaiting(q, ahead) then
    dequeue(q, ahead)
    call('DEL', q[ahead])
    -- A run is skipped while the last one still waits for an attempt that counts, as after RetryLater.
    id = call('HGET', key, 'lastId')
    adds = not (isWaiting(q, id) and tonumber(call('HGET', q[id], 'atm') or 0) == 0)
  end
  if adds then
    id = create(q, { data = schedule.data })
    call('HSET', q[id], 'timestamp', run.plannedAt, 'run', run.name)
  end
  bull.updateJobScheduler(q, { freeTime(q, run), run.name, '', runOptions(), now, q[''], ahead }, q[ahead])
  call('HSET', key, 'lastId', id, 'ranAt', run.plannedAt)
  notePlan(q, run.name, run.plannedAt)
  return adds
end

-- Fires op.runs as far as op.maxSize allows. Answers with schedules that are due, or else with the next time.
function ops.fire(op, q)
  local room, full = op.maxSize and op.runs[1] and op.maxSize - sizeOf(q) or math.huge, nil
  for _, run in ipairs(op.runs) do
    full = room <= 0
    if full then
      awaitRoom(q)
      break
    end
    if fire(q, run) then room = room - 1 end
  end
  local due, first = {}, call('ZRANGE', q['repeat'], 0, DUE_LIMIT - 1, 'WITHSCORES')
  for i = 1, #first, 2 do
    local name, time = first[i], first[i + 1]
    if tonumber(time) > now then return { due = due, full = full, nextAt = time } end
    local cron, timezone = unpack(call('HMGET', scheduleKey(q, name), 'pattern', 'tz'))
    due[#due + 1] = { name = name, cron = cron, timezone = timezone or nil, plannedAt = time }
  end
  return { due = due, full = full }
end
`;
