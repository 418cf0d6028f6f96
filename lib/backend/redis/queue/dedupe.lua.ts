/**
 * Dedupe keys. BullMQ's key `de:<key>` names the unfinished job that owns each. Beside that, `keyed` finds the jobs that have
 * finished and are kept, and `taken` has the keys that outlast their jobs, with their ids in `takenBy`.
 */
export const DEDUPE = /* lua */ `
local function ownerKey(q, key)
  return q['de:'] .. key
end

local function ownerOf(q, key)
  local id = call('GET', ownerKey(q, key))
  return id and call('EXISTS', q[id]) == 1 and id
end

-- The id of the job that a draft repeats, and whether that has completed.
local function duplicateOf(q, draft)
  if not draft.dedupeKey then return nil end
  local owner = ownerOf(q, draft.dedupeKey)
  if owner or version < 2 or tonumber(call('ZSCORE', q.taken, draft.dedupeKey) or 0) <= now then return owner end
  return call('HGET', q.takenBy, draft.dedupeKey), true
end

-- Tells whether more may have expired.
local function freeExpiredKeys(q, limit)
  local keys = call('ZRANGEBYSCORE', q.taken, '-inf', now, 'LIMIT', 0, limit)
  if #keys == 0 then return false end
  call('ZREM', q.taken, unpack(keys))
  call('HDEL', q.takenBy, unpack(keys))
  return #keys == limit
end

-- Each key that is added frees some, and Redis deletes them all once the last has expired.
local function keepKeyTaken(q, key, id, untilMs)
  freeExpiredKeys(q, 10)
  if untilMs <= now then return end
  call('ZADD', q.taken, untilMs, key)
  call('HSET', q.takenBy, key, id)
  local leftMs = math.min(untilMs - now, MAX_EXPIRY_MS)
  if call('PTTL', q.taken) >= leftMs then return end
  call('PEXPIRE', q.taken, leftMs)
  call('PEXPIRE', q.takenBy, leftMs)
end

-- These sort by key, and then by id.
local function keyedMember(key, id)
  return key .. ' ' .. string.rep('0', 16 - #id) .. id
end

local function indexByKey(q, key, id, stored)
  if stored then later('ZADD', q.keyed, '0', keyedMember(key, id)) else later('ZREM', q.keyed, keyedMember(key, id)) end
end

-- The job that an operation means by op.id or op.dedupeKey. A key means its owner, or else its newest job.
local function idOf(op, q)
  if op.id then return op.id end
  local id, below = ownerOf(q, op.dedupeKey), op.dedupeKey .. '!'
  while not id do
    below = call('ZREVRANGEBYLEX', q.keyed, '(' .. below, '[' .. op.dedupeKey .. ' ', 'LIMIT', 0, 1)[1]
    if not below then return nil end
    id = string.match(below, ' 0*(%d+)$')
    -- An earlier release removes jobs without knowing of the index.
    if call('EXISTS', q[id]) == 0 or finishedStateOf(q, id) == 'expired' then id = indexByKey(q, op.dedupeKey, id, false) end
  end
  return id
end
`;
