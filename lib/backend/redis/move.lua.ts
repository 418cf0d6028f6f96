/** Taking in what a data folder held. Whatever is on Redis already stays as it is. */
export const MOVE = /* lua */ `
-- The entries that have arrived and may still be in the folder, so that a repeated move skips them.
local arrivedKey = root .. ':moving'
local arrivals = {}

-- For each parent whose parts have not all arrived: its new id, and how many are still to come.
local parentsKey = root .. ':moving-parents'

-- A part whose parent is gone goes on naming the old id, which no job has.
local function createPart(q, draft, parent)
  local id, left = string.match(call('HGET', parentsKey, parent.source) or '', '(%d+) (%d+)')
  draft.partOf = parent.queue .. ':' .. (id or parent.id)
  if left == '1' then call('HDEL', parentsKey, parent.source) end
  if left and left ~= '1' then call('HSET', parentsKey, parent.source, id .. ' ' .. left - 1) end
  local key = id and queue(parent.queue)[id]
  local spans = key and call('HGET', key, 'spans')
  if not spans then return create(q, draft) end
  spans = cjson.decode(spans)
  local own = parts.add(q, draft, spans)
  call('HSET', key, 'spans', cjson.encode(spans))
  return own
end

function arrivals.message(q, item)
  local draft = item.draft
  draft.tally, draft.waits = item.tally, item.waits
  local key, group = draft.dedupeKey, draft.group
  if item.finished or item.keyLost or duplicateOf(q, draft) then draft.dedupeKey = nil end
  if item.finished then draft.group = nil end
  local id = item.parent and createPart(q, draft, item.parent) or create(q, draft)
  if item.tally then call('HSET', q[id], 'spans', '{}') end
  if item.tally and item.partsToCome > 0 then call('HSET', parentsKey, item.source, id .. ' ' .. item.partsToCome) end
  if key then call('HSET', q[id], 'deid', key) end
  for field, value in pairs(item.fields) do call('HSET', q[id], field, value) end
  for _, step in ipairs(item.steps or {}) do steps.add(q, id, step.name, step.result) end
  if not item.finished then return end
  dequeue(q, id)
  later('ZADD', q[finishedSets[item.finished]], finishedScore(id, item.fields.finishedOn), id)
  if key then indexByKey(q, key, id, true) end
  if group then
    raiseFormat(2)
    call('HSET', q[id], 'group', group)
  end
end

function arrivals.schedule(q, item)
  if not readSchedule(q, item.name) then ops.schedule(item, q) end
end

function arrivals.pause(q)
  ops.pause({ paused = true }, q)
end

function arrivals.hold(q, item)
  holdFor(q, item.time - now)
end

function arrivals.group(q, item)
  local state = groupState(q, item.group)
  for name in pairs(item.change) do
    if state[name] then item.change[name] = nil end
  end
  changeGroup(q, item.group, item.change)
end

function arrivals.window(q, item)
  if item.group then return arrivals.group(q, { group = item.group, change = { starts = item.starts, startsUntil = item.time } }) end
  call('HSETNX', q.meta, 'starts', cjson.encode(item.starts))
end

-- Its message has completed, so it gets an id that no job has.
function arrivals.key(q, item)
  if duplicateOf(q, item) then return end
  raiseFormat(2)
  keepKeyTaken(q, item.dedupeKey, nextId(q), item.time)
end

function ops.beginMove(op)
  retireIds(op.lastId)
end

-- op.removed are the entries of the call before, which have since left the folder.
function ops.moveEntries(op)
  assertMemory()
  for _, source in ipairs(op.removed) do call('SREM', arrivedKey, source) end
  for _, item in ipairs(op.items) do
    if call('SISMEMBER', arrivedKey, item.source) == 0 then
      register(queue(item.queue))
      arrivals[item.kind](queue(item.queue), item)
      call('SADD', arrivedKey, item.source)
    end
  end
end

function ops.endMove(op)
  for _, change in ipairs(op.bindings) do
    if call('HEXISTS', bindingsKey, change.queue) == 0 then storeBinding(change.queue, change.binding) end
    register(queue(change.queue))
  end
end

-- A set that was moved under the name of its file gets its own name when it is first opened.
-- If that name is in use, a slice of it is merged. Tells whether there is more.
function ops.renameMovedSet(op)
  local moved, members = root .. ':set:' .. op.moved, root .. ':set:' .. op.set
  if call('EXISTS', moved) == 0 then return false end
  if call('RENAMENX', moved, members) == 0 then
    local slice = call('SPOP', moved, sliceSize())
    call('SADD', members, unpack(slice))
    spend(slice)
    if call('EXISTS', moved) == 1 then return true end
  end
  call('UNLINK', moved .. ':log', moved .. ':version', members .. ':log')
  notify({ type = 'set', set = op.set, version = call('INCR', members .. ':version') })
  return false
end
`;
