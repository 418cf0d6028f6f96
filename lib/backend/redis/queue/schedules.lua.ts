import { flipPriority } from '../protocol.js';

/**
 * A schedule is a job scheduler of BullMQ, which keeps one job stored ahead among the delayed. Releases up to 0.2.0
 * take that job as the run, and their schedule would end without it. This one hides it, and never starts it.
 */
export const SCHEDULES = /* lua */ `
-- Clocks that differ by no more than this are taken to agree.
local CLOCK_SKEW_MS = 2000

local function runOptions()
  return { priority = ${flipPriority(0)} }
end

local function scheduleKey(q, name)
  return q['repeat'] .. ':' .. name
end

local function aheadId(name, time)
  return 'repeat:' .. name .. ':' .. time
end

local function sameTimes(a, b)
  return a.cron == b.cron and a.timezone == b.timezone
end

-- The ids of the jobs stored ahead, as a set.
local function upcoming(q)
  local ids = {}
  for name, time in pairs(record(call('ZRANGE', q['repeat'], 0, -1, 'WITHSCORES'))) do
    ids[aheadId(name, time)] = true
  end
  return ids
end

local function isUpcoming(q, id)
  local name, time = string.match(id, '^repeat:(.+):(%d+)$')
  return name and call('ZSCORE', q['repeat'], name) == time
end

local function readSchedule(q, name)
  local time = call('ZSCORE', q['repeat'], name)
  if not time then return nil end
  local stored = record(call('HGETALL', scheduleKey(q, name)))
  -- Release 0.2.0 notes only the id of a run, which ends in its time.
  local byOlder = string.match(stored.lastId or '', ':(%d+)$')
  local ranAt = byOlder and tonumber(byOlder) > tonumber(stored.ranAt or 0) and byOlder or stored.ranAt
  return {
    name = name, cron = stored.pattern, timezone = stored.tz, data = stored.data or '{}',
    nextAt = time, lastAt = stored.lastAt, ranAt = ranAt,
  }
end

-- A queue notes the latest time by which a run was planned. A clock that is behind it has been set back.
local function notePlan(q, name, lastAt)
  if lastAt then call('HSET', scheduleKey(q, name), 'lastAt', lastAt) end
  if now > tonumber(call('HGET', q.meta, 'plannedAt') or 0) then call('HSET', q.meta, 'plannedAt', now) end
  wake(q)
end

-- A run's id ends in its time, and BullMQ stores none whose id is taken, as by a run kept from a wrong clock.
local function freeTime(q, op, replacedAt)
  local time = op.nextAt
  while time ~= tonumber(replacedAt or 0) and call('EXISTS', scheduleKey(q, op.name) .. ':' .. time) == 1 do
    time = time + 1
  end
  return time
end

local function plan(q, op, schedule, replacedAt)
  local times = { name = 'message', pattern = schedule.cron, tz = schedule.timezone }
  local args = { freeTime(q, op, replacedAt), times, op.name, schedule.data, {}, runOptions(), now, q[''] }
  local lastId = call('HGET', scheduleKey(q, op.name), 'lastId')
  local ranAt = (readSchedule(q, op.name) or schedule).ranAt
  if type(bull.addJobScheduler(q, args)) == 'number' then error('the next run of the schedule has begun already', 0) end
  if lastId then call('HSET', scheduleKey(q, op.name), 'lastId', lastId) end
  if ranAt then call('HSET', scheduleKey(q, op.name), 'ranAt', ranAt) end
  register(q)
  notePlan(q, op.name, schedule.lastAt)
  notify({ type = 'planned', queue = q.name, at = args[1] })
end

-- Other instances must not bring back what they had stored, should Redis lose its data.
local function announceEnd(op)
  notify({ type = 'scheduleEnded', queue = op.queue, name = op.name, from = instance })
end

-- Answers with the stored schedule if its times are kept.
function ops.schedule(op, q)
  if op.interval then raiseFormat(2) end
  local old = readSchedule(q, op.name)
  local keepsTimes = old and sameTimes(old, op)
  if old and not (keepsTimes and old.data == op.data) then announceEnd(op) end
  if not keepsTimes then return plan(q, op, op, old and old.nextAt) end
  -- Adding it again would erase a run that was missed while no consumer was up.
  if old.data ~= op.data then
    local key = scheduleKey(q, op.name)
    call('HSET', key, 'data', op.data)
    if call('EXISTS', key .. ':' .. old.nextAt) == 1 then call('HSET', key .. ':' .. old.nextAt, 'data', op.data) end
  end
  return old
end

-- Moves the run that is planned for op.wrongAt, unless it has been taken or moved.
function ops.replan(op, q)
  local old = readSchedule(q, op.name)
  if old and old.nextAt == op.wrongAt and not call('LPOS', q.active, aheadId(op.name, old.nextAt)) then
    plan(q, op, old, old.nextAt)
  end
end

function ops.unschedule(op, q)
  announceEnd(op)
  return bull.removeJobScheduler(q, { op.name, q[''] }) == 0
end

-- The declared schedule is that of the consumer that started last, for as long as that one renews its claim.
-- Then any other puts its own in place, so it always ends up as the instances that remain have it.
local function claimDeclaration(q)
  call('HSET', q.meta, 'declaredBy', instance, 'declaredUntil', serverTime() + leaseMs)
end

local function releaseDeclaration(q)
  if call('HGET', q.meta, 'declaredBy') ~= instance then return end
  call('HSET', q.meta, 'declaredUntil', 0)
  notify({ type = 'undeclared', queue = q.name })
end

-- Without op.cron it removes the schedule. With op.ifUnclaimed it yields to another instance.
function ops.declareSchedule(op, q)
  if op.ifUnclaimed and tonumber(call('HGET', q.meta, 'declaredUntil') or 0) > serverTime() then return end
  if op.cron then
    ops.schedule(op, q)
  elseif readSchedule(q, op.name) then
    ops.unschedule(op, q)
  else
    if op.ifUnclaimed then call('HDEL', q.meta, 'declaredBy', 'declaredUntil') end
    return
  end
  claimDeclaration(q)
end

-- Renews the caller's claim. Tells whether its clock has been set back, and whether it should declare again.
local function tendSchedules(op, q)
  local plannedAt, by, untilMs = unpack(call('HMGET', q.meta, 'plannedAt', 'declaredBy', 'declaredUntil'))
  local misplanned = tonumber(plannedAt or 0) > now + CLOCK_SKEW_MS
  if not by then return misplanned, op.declares end
  if by == instance then return misplanned, claimDeclaration(q) end
  return misplanned, tonumber(untilMs) <= serverTime()
end

-- A page of schedules. With op.checking, the caller goes on to check them all against its clock.
function ops.schedules(op, q)
  local cursor, found = unpack(call('ZSCAN', q['repeat'], op.cursor, 'COUNT', math.ceil(sliceSize() / 2)))
  local page = {}
  spend(found)
  for i = 1, #found, 2 do page[#page + 1] = readSchedule(q, found[i]) end
  if op.checking and cursor == '0' then
    local none = #page == 0 and call('EXISTS', q['repeat']) == 0
    if none then call('HDEL', q.meta, 'plannedAt') else call('HSET', q.meta, 'plannedAt', now) end
  end
  return { cursor = cursor, page = page }
end
`;
