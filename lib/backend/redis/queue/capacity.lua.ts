/**
 * The `maxSize` of queues. A publish that must wait stays with its instance, which tries it again. Redis keeps
 * only its ticket, so that the instance's later publishes, which may be on their way already, stay behind it.
 */
export const CAPACITY = /* lua */ `
-- Each try renews what it stores, so this only clears up after an instance that died.
local TICKET_MS = 3600000
local announced = {}

local function sizeOf(q)
  local counts = ops.count(nil, q)
  return counts.ready + counts.delayed + counts.running
end

-- The room in q for drafts that go to 'home', and their parts.
local function roomNeeded(q, drafts, home)
  local needed, keys = 0, {}
  for _, draft in ipairs(drafts) do
    if not (keys[draft.dedupeKey] or duplicateOf(home, draft)) then
      if q == home then needed = needed + 1 end
      for _, part in ipairs(draft.parts or NOTHING) do
        if part.queue == q.name then needed = needed + 1 end
      end
    end
    if draft.dedupeKey then keys[draft.dedupeKey] = true end
  end
  return needed
end

local function announceRoom(q)
  if not announced[q] and call('DEL', q.awaited) == 1 then notify({ type = 'room', queue = q.name }) end
  announced[q] = true
end

local function awaitRoom(q)
  call('SET', q.awaited, 1, 'PX', TICKET_MS)
  announced[q] = nil
end

-- A hash that tells which sorted sets hold each ticket: one for each of its queues, and one for its line,
-- which is the instance's publishes to the same queues.
local ticketsKey = root .. ':tickets:' .. instance

-- One below the oldest that the instance still holds is stale: a failover has lost its removal.
local function hasOlderTicket(op, set)
  return call('ZCOUNT', ticketsKey .. set, op.oldest, op.ticket - 1) > 0
end

local function storeTicket(op, sets)
  call('HSET', ticketsKey, op.ticket, cjson.encode(sets))
  call('PEXPIRE', ticketsKey, TICKET_MS)
  for _, set in ipairs(sets) do
    call('ZADD', ticketsKey .. set, op.ticket, op.ticket)
    call('PEXPIRE', ticketsKey .. set, TICKET_MS)
  end
end

function ops.dropTicket(op)
  for _, set in ipairs(cjson.decode(call('HGET', ticketsKey, op.ticket) or '[]')) do call('ZREM', ticketsKey .. set, op.ticket) end
  call('HDEL', ticketsKey, op.ticket)
end

-- Why the drafts cannot enter all the queues now, if they cannot. 'bounds' has each queue's maxSize and wait.
local function lackOfRoom(op, bounds, drafts, home)
  if op.waited then ops.dropTicket(op) end
  local names, waits, ordered = {}, false, op.follows
  for q, bound in pairs(bounds) do
    if bound.maxSize then
      local needed, size = roomNeeded(q, drafts, home or q), sizeOf(q)
      local fits = needed == 0 or size + needed <= bound.maxSize
      if needed > bound.maxSize or not (fits or bound.wait) then
        return { full = { queue = q.name, size = size, maxSize = bound.maxSize, needed = needed } }
      end
      if bound.wait then
        -- Older tickets were tried first, so those that leave a queue empty are waiting for another queue.
        local yields = needed > 0 and not (op.waited and size == 0) and hasOlderTicket(op, ':queue:' .. q.name)
        waits, ordered = waits or yields or not (fits or op.pastBound), ordered or needed > 0
        names[#names + 1] = q.name
      end
    end
  end
  if #names == 0 then return nil end
  table.sort(names)
  local sets = { ':line:' .. table.concat(names, ':') }
  if not (waits or ordered and hasOlderTicket(op, sets[1])) then return nil end
  for _, name in ipairs(names) do
    sets[#sets + 1] = ':queue:' .. name
    awaitRoom(queue(name))
  end
  storeTicket(op, sets)
  return { waitFor = names }
end
`;
