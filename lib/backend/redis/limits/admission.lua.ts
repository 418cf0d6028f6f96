/**
 * Whether a queue's limits let jobs start. A job is counted as it is taken. One that may have to wait on its
 * instance, such as for a batch to fill, is counted only when that instance asks to have it admitted.
 */
export const ADMISSION = /* lua */ `
-- The stored limits are those of the consumer that started last, until that one leaves. Then they are those of the
-- next to take, so they always end up as the instances that remain have them.
local function adoptLimits(op, q, meta, starting)
  local by, same = meta.limitsBy, meta.limits == op.limits
  if same and not (starting and op.limits) then return end
  if not (starting or not by or by == instance or not runningInstances()[by]) then return end
  local old, new = limitsOf(q), cjson.decode(op.limits or '{}')
  if new.totalConcurrency or new.perGroup then raiseFormat(3) end
  if op.limits then call('HSET', q.meta, 'limits', op.limits) else call('HDEL', q.meta, 'limits', 'starts') end
  call('HSET', q.meta, 'limitsBy', instance)
  limitsByQueue[q] = new
  if same then return end
  wake(q)
  if not (old.perGroup or new.perGroup) then return end
  meta.reviewFrom = '0'
  call('HSET', q.meta, 'reviewFrom', 0)
end

-- A consumer has started. It may have no free slot, and so take nothing for a long time.
function ops.limit(op, q)
  adoptLimits(op, q, readFields(q, 'meta', { 'limits', 'limitsBy' }), true)
end

local function releaseLimits(q)
  if call('HGET', q.meta, 'limitsBy') ~= instance then return end
  call('HDEL', q.meta, 'limitsBy')
  -- A queue that has been removed, or never had a job, keeps no key for these.
  if call('EXISTS', q.id) == 0 then call('HDEL', q.meta, 'limits') end
  wake(q)
end

-- Lets the parked groups go on whose time has come, and after a change of perGroup all that wait. Tells whether
-- there are more.
local function unparkGroups(q, reviewFrom)
  if version < 3 then return false end
  local limit = math.min(sliceSize(), 250)
  local groups = call('ZRANGEBYSCORE', q.parked, '-inf', now, 'LIMIT', 0, limit)
  local more = #groups == limit
  if reviewFrom and not more then
    local ids, seen = call('ZRANGEBYSCORE', q[BLOCKED], '(' .. reviewFrom, '+inf', 'LIMIT', 0, limit), {}
    for _, id in ipairs(ids) do
      local group = call('HGET', q[id], 'group')
      if group and not seen[group] then seen[group], groups[#groups + 1] = true, group end
    end
    more = #ids == limit
    if more then call('HSET', q.meta, 'reviewFrom', ids[#ids]) else call('HDEL', q.meta, 'reviewFrom') end
  end
  for _, group in ipairs(groups) do
    saveGroup(q, group)
    reviewGroup(q, group)
  end
  spend(groups)
  return more
end

-- The queue's window. Release 0.2.0 counts its starts in the key 'limiter' instead, so until the format is raised
-- each release also counts the other's. How much of that key is in the window is noted for as long as it lasts.
local function saveStarts(q, starts, counted)
  call('HSET', q.meta, 'starts', cjson.encode(starts))
  if counted then call('SET', q['limiter-seen'], counted, 'PX', math.max(1, call('PTTL', q.limiter))) end
end

local function startsOf(q, limit)
  local starts, counted = cjson.decode(call('HGET', q.meta, 'starts') or '[]'), version < 3 and call('GET', q.limiter)
  local unseen = counted and counted - (call('GET', q['limiter-seen']) or 0) or 0
  if unseen > 0 then countStarts(starts, limit, unseen) end
  if moveBack(starts) or unseen > 0 then saveStarts(q, starts, counted) end
  return starts
end

local function countQueueStarts(q, count)
  local limit = limitsOf(q).rateLimit
  if not limit or count == 0 then return end
  local starts = startsOf(q, limit)
  permits(starts, limit)
  countStarts(starts, limit, count)
  local counted = version < 3 and call('INCRBY', q.limiter, count)
  if counted == count then call('PEXPIRE', q.limiter, math.min(limit.perMs, MAX_EXPIRY_MS)) end
  saveStarts(q, starts, counted)
end

-- How many may start by the queue's rate limit, and if none, for how long.
local function queuePermits(q)
  local limit = limitsOf(q).rateLimit
  if not limit then return math.huge end
  local left, opensAt = permits(startsOf(q, limit), limit)
  return left, opensAt and opensAt - now
end

-- The set 'calls' notes the handler calls that the jobs alone do not show: batches, and runs of a schedule. Each
-- is its kind and its leases, and lasts while any of those is locked or pinned.
local function noteCall(q, kind, leases)
  local words = { kind }
  for i, lease in ipairs(leases) do words[i + 1] = lease.id .. ' ' .. lease.token end
  call('SADD', q.calls, table.concat(words, ' '))
end

local function countCalls(q, kind)
  local count, pinned = 0, {}
  for _, pin in ipairs(call('ZRANGE', q.holds, 0, -1)) do pinned[string.match(pin, '^%S+ %S+')] = true end
  for _, noted in ipairs(call('SMEMBERS', q.calls)) do
    local notedKind, leases, lasts = string.match(noted, '^(%S+) (.*)$')
    for id, token in string.gmatch(leases, '(%S+) (%S+)') do
      lasts = pinned[id .. ' ' .. token] or call('GET', q[id] .. ':lock') == token
      if lasts then break end
    end
    if not lasts then call('SREM', q.calls, noted) elseif notedKind == kind then count = count + 1 end
  end
  return count
end

-- How many jobs the queue's limits leave room for. If none, for how long, or 0 until a slot is freed.
local function roomOf(q, batchSize)
  local total, left, waitMs = limitsOf(q).totalConcurrency, queuePermits(q)
  if not total or left == 0 then return left, waitMs end
  local used = batchSize and countCalls(q, ':batch') or call('LLEN', q.active) + call('ZCARD', q.holds)
  return math.min(left, math.max(0, total - used) * (batchSize or 1)), 0
end

-- For the leases of one handler call. Tells of each whether it may start.
function ops.admit(op, q)
  local left, answers, admitted = op.batchSize and roomOf(q, op.batchSize) or queuePermits(q), {}, {}
  for i, lease in ipairs(op.leases) do
    answers[i] = #admitted < left and (not lease.group or isGroupOpen(q, lease.group))
    if answers[i] then admitted[#admitted + 1] = lease end
    if answers[i] and lease.group then
      countGroupStart(q, lease.group)
      -- The next of its group came to the front when this one was taken, before it counted.
      if not isGroupOpen(q, lease.group) then reviewGroup(q, lease.group) end
    end
  end
  countQueueStarts(q, #admitted)
  if op.batchSize and admitted[1] and limitsOf(q).totalConcurrency then noteCall(q, ':batch', admitted) end
  return answers
end
`;
