import { AWAITING, DELAY_SCALE } from '../protocol.js';

/**
 * A job's place in BullMQ's sets. As on the other backends, ready jobs go by priority and then by turn.
 * A job's turn is its id, unless it has the field `turn`. So it keeps its place through delays and retries.
 */
export const PLACES = /* lua */ `
local BLOCKED = 'waiting-children'
local finishedSets = { dead = 'failed', completed = 'completed' }
local DELAY_SCALE, AWAITING = ${DELAY_SCALE}, ${AWAITING}
local lastDue = (now + 1) * DELAY_SCALE - 1

local function awaitsParts(q, id)
  return version >= 3 and tonumber(call('ZSCORE', q.delayed, id) or 0) >= AWAITING
end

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
  if turn <= 2 ^ 31 then return string.format('%d', priority * 2 ^ 32 + turn) end
  return priority * 2 ^ 32 + 2 ^ 31 + (turn - 2 ^ 31) / 1024
end

-- Redis orders equal scores as text. With the length of the id in the score, that is the order of the numbers.
local function finishedScore(id, time)
  return time + #id / 2048
end

-- 'rank' and 'behind' are the priority, and the place in its group, of a job that has gone behind the others.
local PLACE_FIELDS = { 'priority', 'turn', 'group', 'pin', 'rank', 'behind' }

-- A run that a schedule of 0.2.0 stored has no number for an id, so it is given a turn here.
local function readPlace(q, id)
  local job = readFields(q, id, PLACE_FIELDS)
  if job.priority and not (job.turn or tonumber(id)) then
    job.turn = nextId(q)
    call('HSET', q[id], 'turn', job.turn)
  end
  return job
end

local function makeReady(q, id, job)
  later('ZADD', q.prioritized, placeOf(job.rank or job.priority, tonumber(job.turn or id)), id)
  readied[q.name] = true
end

local function block(q, id)
  later('ZADD', q[BLOCKED], tonumber(id) and id or '0', id)
end

local function isPinned(q, job)
  return job.pin and call('ZSCORE', q.holds, job.pin)
end
`;
