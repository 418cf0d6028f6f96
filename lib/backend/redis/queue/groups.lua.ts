/**
 * A group is a sorted set of its unfinished jobs. Only one of them, the front, is among the queue's ready jobs. The
 * others are blocked: they wait in BullMQ's state for jobs that depend on others. When the front starts, the next
 * follows at the back of the queue, as soon as the group's limits allow. That is how groups take turns.
 */
export const GROUPS = /* lua */ `
-- A job's score is its id. Handlers that have not settled come before those, and the jobs that are asleep after
-- them. Those are not due, and are in a group where that holds up no other. Last come those that wait for parts.
local PINNED, RUNNING, ASLEEP = '-1', '0', 2 ^ 50

local function groupKey(q, group)
  return q['group:' .. group]
end

local function isParallel(q, group)
  return (groupLimit(q, group, 'concurrency') or 1) > 1
end

-- A job that 'waits' for its time or for its own last handler holds up no other, unless the order is strict.
local function joinGroup(q, id, job, waits)
  local place = job.behind or id
  call('ZADD', groupKey(q, job.group), waits and isParallel(q, job.group) and ASLEEP + place or place, id)
end

-- The first 'count' that are neither running nor asleep, each followed by its score.
local function awakeIn(q, group, count)
  return call('ZRANGEBYSCORE', groupKey(q, group), '(0', ASLEEP, 'WITHSCORES', 'LIMIT', 0, count)
end

-- The job that may start next, if the group may start any. In strict order it may yet be delayed.
local function frontOf(q, group)
  local key, concurrency = groupKey(q, group), groupLimit(q, group, 'concurrency') or 1
  local id, score
  if concurrency == 1 then
    id, score = unpack(call('ZRANGE', key, '0', '0', 'WITHSCORES'))
    if not id or tonumber(score) <= 0 then return nil end
    -- One that fell asleep under an earlier limit.
    if version >= 3 and call('ZCOUNT', key, ASLEEP, ASLEEP + score) > 0 then return nil end
  elseif call('ZCOUNT', key, '-inf', RUNNING) < concurrency then
    id, score = unpack(awakeIn(q, group, 1))
    -- Those that were delayed under an earlier limit. If there are many, the next take goes on.
    for left = 100, 0, -1 do
      if not (id and call('ZSCORE', q.delayed, id)) then break end
      call('ZADD', key, ASLEEP + score, id)
      id, score = unpack(awakeIn(q, group, 1))
      if left == 0 then id = call('ZADD', q.parked, now, group) and wake(q) end
    end
  end
  if not id or isGroupOpen(q, group) then return id end
  saveGroup(q, group)
end

-- Call after a job has started, or has left the group. Tells whether one has come to the front.
local function advanceGroup(q, group, front)
  front = front or frontOf(q, group)
  if not front or call('ZREM', q[BLOCKED], front) == 0 then return false end
  local job = readPlace(q, front)
  if isPinned(q, job) then
    -- It may have been pinned under an earlier limit, and so not be asleep yet.
    joinGroup(q, front, job, true)
    block(q, front)
    return isParallel(q, group) and advanceGroup(q, group)
  end
  job.turn = nextId(q)
  call('HSET', q[front], 'turn', job.turn)
  makeReady(q, front, job)
  return true
end

-- Call after any other change, which may also take the front from the job that has it.
local function reviewGroup(q, group)
  local front, awake = frontOf(q, group), awakeIn(q, group, 2)
  for i = 1, #awake, 2 do
    if awake[i] ~= front and call('ZREM', q.prioritized, awake[i]) == 1 then block(q, awake[i]) end
  end
  if front then advanceGroup(q, group, front) end
end
`;
