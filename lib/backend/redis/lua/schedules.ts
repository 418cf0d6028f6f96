/** A schedule is a job scheduler of BullMQ, which keeps one job stored ahead for its next run. */
export const SCHEDULES = /* lua */ `
local function scheduleKey(q, name)
  return q['repeat'] .. ':' .. name
end

-- The ids of the jobs stored ahead, as a set, and how many they are.
local function upcoming(q)
  local ids, count = {}, 0
  for name, time in pairs(record(call('ZRANGE', q['repeat'], 0, -1, 'WITHSCORES'))) do
    ids['repeat:' .. name .. ':' .. time], count = true, count + 1
  end
  return ids, count
end

local function readSchedule(q, name)
  local time = call('ZSCORE', q['repeat'], name)
  if not time then return nil end
  local stored = record(call('HGETALL', scheduleKey(q, name)))
  return { name = name, cron = stored.pattern, timezone = stored.tz, data = stored.data or '{}', nextAt = time }
end

function ops.schedule(op, q)
  local old = readSchedule(q, op.name)
  -- Adding it again would erase a run that was missed while no consumer was up.
  if old and old.cron == op.cron and old.timezone == op.timezone then
    if old.data == op.data then return end
    local key = scheduleKey(q, op.name)
    call('HSET', key, 'data', op.data)
    if call('EXISTS', key .. ':' .. old.nextAt) == 1 then call('HSET', key .. ':' .. old.nextAt, 'data', op.data) end
    return
  end
  local times = { name = 'message', pattern = op.cron, tz = op.timezone }
  local added = bull.addJobScheduler(q, { op.nextAt, times, op.name, op.data, {}, { priority = op.priority }, now, q[''] })
  if type(added) == 'number' then error('the next run of the schedule exists already; the clocks disagree', 0) end
  wake(q)
end

-- Stores the run after job op.id, unless that has been done.
function ops.advance(op, q)
  bull.updateJobScheduler(q, { op.nextAt, op.name, '', { priority = op.priority }, now, q[''], op.id }, q[op.id])
  wake(q)
end

function ops.unschedule(op, q)
  return bull.removeJobScheduler(q, { op.name, q[''] }) == 0
end

function ops.schedules(op, q)
  local all = {}
  for i, name in ipairs(call('ZRANGE', q['repeat'], 0, -1)) do all[i] = readSchedule(q, name) end
  return all
end
`;
