import { SESSION_MS } from '../script/session.lua.js';

/** What a queue's consumers do from time to time. A queue at rest must cost few commands. */
export const UPKEEP = /* lua */ `
-- Returns the jobs of silent instances to the queue. BullMQ counts that in 'stc', which is their count of crashes.
local function recover(q, everyMs)
  for _, id in ipairs(bull.moveStalledJobsToWait(q, { 2 ^ 53, q[''], now, everyMs })) do
    local starts, excused, rerunAt = unpack(call('HMGET', q[id], 'ats', 'excused', 'rerunAt'))
    if rerunAt then
      call('HDEL', q[id], 'atm', 'stc', 'overruns')
    elseif excused == starts then
      call('HINCRBY', q[id], 'stc', -1)
    end
    changed(q, id)
    wake(q)
  end
  unpinExpired(q)
end

-- 'busy' says that there will be more to do within op.restMs, and 'more' that there is now.
function ops.upkeep(op, q)
  local found = { busy = call('EXISTS', q.active, q.holds) > 0 }
  found.misplanned, found.undeclared = tendSchedules(op, q)
  if found.busy then recover(q, op.everyMs) end
  if op.clockSetBack and call('EXISTS', q.parked) == 1 then call('HSET', q.meta, 'reviewFrom', 0) end
  for state, keepMs in pairs(op.keep) do
    local set = q[finishedSets[state]]
    if call('ZCOUNT', set, '-inf', now + op.restMs - keepMs) > 0 then
      local ids = call('ZRANGEBYSCORE', set, '-inf', now - keepMs, 'LIMIT', 0, sliceSize())
      found.busy, found.more = true, removeSlice(q, ids, state) or found.more
    end
  end
  for state, max in pairs(op.max) do found.more = removeOldest(q, state, max) or found.more end
  found.more = version >= 2 and freeExpiredKeys(q, sliceSize()) or found.more
  found.ready = call('EXISTS', q.wait, q.prioritized, q[BLOCKED], q.parked) > 0 or call('ZCOUNT', q.delayed, '-inf', lastDue) > 0
  -- In case nobody announced the schedule, as an earlier release does not.
  found.runDue = found.ready and call('ZCOUNT', q['repeat'], '-inf', now) > 0
  return found
end

-- By instance and queue, JSON that says a consumer is there, until when, and what holds it back.
local consumersKey = root .. ':consumers'

-- Those whose time is not up, of all or of some fields and values. The others are removed.
local function liveConsumers(fields)
  local live, time = {}, serverTime()
  fields = fields or call('HGETALL', consumersKey)
  for i = 1, #fields, 2 do
    local consumer = cjson.decode(fields[i + 1])
    if consumer.untilMs > time then live[#live + 1] = consumer else later('HDEL', consumersKey, fields[i]) end
  end
  return live
end

function ops.heartbeat(op, q)
  local consumer = { queue = q.name, untilMs = serverTime() + leaseMs, max = op.max, collected = op.collected }
  if call('HSET', consumersKey, instance .. ':' .. q.name, cjson.encode(consumer)) == 0 then return end
  -- Each newcomer checks the next few, so the dead go faster than they come.
  local cursorKey = consumersKey .. ':cursor'
  local cursor, fields = unpack(call('HSCAN', consumersKey, call('GET', cursorKey) or '0', 'COUNT', 5))
  if cursor == '0' then call('DEL', cursorKey) else call('SET', cursorKey, cursor, 'PX', ${SESSION_MS}) end
  liveConsumers(fields)
end

function ops.leave(op, q)
  call('HDEL', consumersKey, instance .. ':' .. q.name)
  releaseDeclaration(q)
  releaseLimits(q)
end

-- For how long the rate limit lets nothing start, if it does not. 'max' is what the consumers say, for those of
-- release 0.2.0, which store no limits.
local function throttledMs(q, max)
  if limitsOf(q).rateLimit then return (select(2, queuePermits(q))) end
  return tonumber(call('GET', q.limiter) or 0) >= (max or math.huge) and call('PTTL', q.limiter) or nil
end

-- At least how long until some instance starts a job. Answers with nothing if none will.
local consumed
function ops.startsInMs(op, q)
  local state, score = 'ready', nil
  if op.id then state, score = stateOf(q, op.id) end
  if state ~= 'ready' and state ~= 'delayed' then return 0 end
  if not consumed then
    consumed = {}
    for _, consumer in ipairs(liveConsumers()) do consumed[consumer.queue] = consumer end
  end
  local consumer, counts = consumed[q.name], ops.count(nil, q)
  local group = op.id and call('HGET', q[op.id], 'group')
  if not consumer or counts.paused or group and groupState(q, group).paused then return nil end
  -- If nothing else can run, it is at best behind the first delayed job.
  if not score and counts.ready == counts.blocked and counts.running == 0 and call('EXISTS', q.parked) == 0 then
    score = call('ZRANGE', q.delayed, '0', '0', 'WITHSCORES')[2]
  end
  local dueMs = score and tonumber(score) < AWAITING and math.floor(score / DELAY_SCALE) - now or 0
  return math.max(dueMs, (group and groupOpensAt(q, group) or now) - now, heldForMs(q) or 0, throttledMs(q, consumer.max) or 0)
end

-- Whether any instance has work running or able to start; if not, for how long a rate limit throttles some.
function ops.idle()
  local served, waitMs = {}
  for _, consumer in ipairs(liveConsumers()) do
    local sum = served[consumer.queue] or { max = 0, collected = 0 }
    sum.max, sum.collected = math.max(sum.max, consumer.max or math.huge), sum.collected + consumer.collected
    served[consumer.queue] = sum
  end
  for name, sum in pairs(served) do
    local q = queue(name)
    -- This must be one step, or a message could slip from queue to queue. So an empty queue costs one command.
    local counts = call('EXISTS', q.active, q.holds, q.wait, q.prioritized, q.delayed, q.parked) > 0 and ops.count(nil, q)
    if counts and (counts.running > sum.collected or call('EXISTS', q.holds) == 1) then return { busy = true } end
    if counts and counts.ready > 0 and not (counts.paused or counts.heldUntil) then
      local opensAt = counts.ready > counts.blocked and now or call('ZRANGE', q.parked, '0', '0', 'WITHSCORES')[2]
      if call('HEXISTS', q.meta, 'reviewFrom') == 1 then opensAt = now end
      local ms = opensAt and math.max(opensAt - now, throttledMs(q, sum.max) or 0)
      if ms == 0 then return { busy = true } end
      waitMs = ms and math.min(waitMs or ms, ms) or waitMs
    end
  end
  return { busy = false, waitMs = waitMs }
end
`;
