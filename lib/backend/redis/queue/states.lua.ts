/**
 * Where a waiting job is, in BullMQ's sets. As on the other backends, ready jobs go by priority and then by turn.
 * A job's turn is its id, unless it has the field `turn`. So it keeps its place through delays and retries.
 */
export const STATES = /* lua */ `
local BLOCKED = 'waiting-children'
local finishedSets = { dead = 'failed', completed = 'completed' }
-- A delayed job's score is its time, shifted to make room for its order within that millisecond.
local DELAY_SCALE = 0x1000
local lastDue = (now + 1) * DELAY_SCALE - 1

-- Ids and turns come from one count. BullMQ's scripts take turns from 'pc', which is kept level with it.
local function nextId(q)
  local command = gathered[q.id]
  if not command then
    local id, turn = unpack(call('MGET', q.id, q.pc))
    if not id then register(q) end
    command = { 'MSET', q.id, math.max(id or 0, turn or 0, idFloor or 0), q.pc }
    gathered[q.id] = command
  end
  local id = command[3] + 1
  command[3], command[5] = id, id
  return string.format('%d', id)
end

-- Ids up to this one were given out by a count that is gone, so no queue gives them out from now on.
local function retireIds(last)
  if last <= tonumber(idFloor or 0) then return end
  idFloor = string.format('%d', last)
  call('SET', idFloorKey, idFloor)
end

-- BullMQ leaves 32 bits for the turn. The upper half is counted in fractions, which makes room for 2 ^ 41.
local function placeOf(priority, turn)
  if turn > 2 ^ 31 then turn = 2 ^ 31 + (turn - 2 ^ 31) / 1024 end
  return priority * 2 ^ 32 + turn
end

-- Redis orders equal scores as text. With the length of the id in the score, that is the order of the numbers.
local function finishedScore(id, time)
  return time + #id / 2048
end

local function groupKey(q, group)
  return q['group:' .. group]
end

local function firstOfGroup(q, group)
  return call('ZRANGE', groupKey(q, group), '0', '0')[1]
end

-- Puts a job that is in no set among the delayed, the blocked or the ready.
local function enqueue(q, id, job, dueAt)
  if dueAt and dueAt > now then
    later('ZADD', q.delayed, dueAt * DELAY_SCALE + #id, id)
    wake(q)
  elseif job.group and firstOfGroup(q, job.group) ~= id or job.pin and call('ZSCORE', q.holds, job.pin) then
    later('ZADD', q[BLOCKED], id, id)
  else
    later('ZADD', q.prioritized, placeOf(job.priority, tonumber(job.turn or id)), id)
    readied[q.name] = true
  end
end

local PLACE_FIELDS = { 'priority', 'turn', 'group', 'pin' }

-- The same, for a job that has yet to be read.
local function requeue(q, id, dueAt)
  local job = readFields(q, id, PLACE_FIELDS)
  if not job.priority then return end
  if not (job.turn or tonumber(id)) then
    job.turn = nextId(q)
    call('HSET', q[id], 'turn', job.turn)
  end
  enqueue(q, id, job, dueAt)
end

-- Takes a waiting job out of its set.
local function dequeue(q, id)
  for _, set in ipairs({ q.prioritized, q[BLOCKED], q.delayed }) do
    if call('ZREM', set, id) == 1 then return end
  end
  call('LREM', q.wait, 1, id)
end

-- Makes the jobs ready that are due, and those that BullMQ has recovered from a crash. Tells whether any are left,
-- and otherwise when the next is due. The jobs that schedules have stored ahead stay where they are.
local function promoteDue(q, consuming)
  if consuming then
    local recovered = call('LRANGE', q.wait, 0, sliceSize() - 1)
    if #recovered > 0 then call('LTRIM', q.wait, #recovered, -1) end
    for _, id in ipairs(recovered) do requeue(q, id) end
    if spend(recovered) then return true end
  end
  local staying = 0
  while true do
    local score = tonumber(call('ZRANGE', q.delayed, staying, staying, 'WITHSCORES')[2])
    if not score or score > lastDue then return false, score and math.floor(score / DELAY_SCALE) end
    local due, before = call('ZRANGEBYSCORE', q.delayed, '-inf', lastDue, 'LIMIT', staying, sliceSize()), staying
    for _, id in ipairs(due) do
      if isUpcoming(q, id) then
        staying = staying + 1
      else
        later('ZREM', q.delayed, id)
        requeue(q, id)
      end
    end
    if spend(due) and staying - before < #due then return true end
  end
end
`;
