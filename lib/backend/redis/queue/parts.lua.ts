import { describeError } from '../../../common/describe.js';
import { partsError } from '../../parts.js';
import type { Death } from '../protocol.js';
import { endingWithError } from './requests.js';

const FAILURE = partsError({ total: '$total', completed: '$completed', dead: '$dead', removed: '$removed' });
const DEATH: Death = { error: describeError(FAILURE), reason: 'failed' };

/**
 * Jobs that wait for others. A part names its parent in `partOf`. The parent has its counts in `parts`, and in
 * `spans` the first and last id of its parts in each queue. Until they have ended it is delayed past any date.
 *
 * To cancel or retry all the parts is a chore, which is stored and done a slice at a time. While one is left, every
 * call works on it and says so in its answer. So any instance finishes what another began.
 */
export const PARTS = /* lua */ `
local hasChoresKey = root .. ':has-chores'

local function parentOf(partOf)
  local name, id = string.match(partOf, '^(.*):(%d+)$')
  local q = queue(name)
  local tally = call('HGET', q[id], 'parts')
  return q, id, tally and cjson.decode(tally)
end

local function choreKey(partOf)
  return root .. ':chore:' .. partOf
end

function parts.wait(q, id, group)
  later('ZADD', q.delayed, AWAITING + id * 2 ^ 18, id)
  if group then call('ZADD', groupKey(q, group), 2 * ASLEEP + id, id) end
end

-- Creates a part, and widens the span of its queue.
function parts.add(q, draft, spans)
  local id = create(q, draft)
  spans[q.name] = spans[q.name] or { tonumber(id) }
  spans[q.name][2] = tonumber(id)
  return id
end

function parts.create(q, draft)
  draft.tally = { total = #draft.parts, completed = 0, dead = 0, removed = 0, mayFail = draft.partsMayFail }
  draft.tally.deadLetter = draft.deadLetter
  draft.waits = #draft.parts > 0
  local id, spans = create(q, draft), {}
  local partOf = q.name .. ':' .. id
  for _, part in ipairs(draft.parts) do
    part.partOf = partOf
    parts.add(queue(part.queue), part, spans)
  end
  call('HSET', q[id], 'spans', cjson.encode(spans))
  return id
end

local function die(q, id, tally)
  local function filled(text)
    return (string.gsub(text, '%$(%a+)', tally))
  end
  local death = filled([=[${JSON.stringify(DEATH)}]=])
  local settlement = {
    id = id, outcome = 'dead', keep = true, max = tonumber(call('HGET', q.meta, 'max:dead')),
    attempt = call('HGET', q[id], 'atm') or 0, death = death, value = filled([=[${FAILURE.message}]=]),
    ending = filled([=[${endingWithError(FAILURE)}]=]), publishes = letterOf(q, id, death, tally.deadLetter),
  }
  finish(settlement, q, readFields(q, id, END_FIELDS))
end

-- Stores the counts. If no part is unfinished, a parent that waits becomes ready or dead.
local function review(q, id, tally, runsAnyway)
  call('HSET', q[id], 'parts', cjson.encode(tally))
  if tally.retrying or tally.completed + tally.dead + tally.removed < tally.total or not awaitsParts(q, id) then
    -- Watchers are told at the end of the call, however many parts have ended in it.
    parts.counted[q[id]] = function() changed(q, id) end
    return
  end
  call('ZREM', q.delayed, id)
  parts.cascaded = true
  if tally.completed < tally.total and not (tally.mayFail or runsAnyway) then return die(q, id, tally) end
  call('HSET', q[id], 'readyAt', now)
  requeue(q, id)
  changed(q, id)
end

function parts.ended(partOf, outcome)
  local q, id, tally = parentOf(partOf)
  if not tally then return end
  tally[outcome] = tally[outcome] + 1
  review(q, id, tally)
end

-- Does a slice of a chore, and tells whether it is done.
local function work(partOf, chore)
  flushAll()
  for name, span in pairs(chore.spans) do
    local q = queue(name)
    while span[1] <= span[2] do
      if allowance <= 0 then return false end
      local id = string.format('%d', span[1])
      -- A part costs more than a job of a slice that was read in one go.
      span[1], allowance = span[1] + 1, allowance - 2
      local state = call('HGET', q[id], 'partOf') == partOf and stateOf(q, id)
      if chore.retry and state == 'dead' then
        actions.revive(q, id)
      elseif not chore.retry and state and not finishedSets[state] then
        actions.remove(q, id, state)
      end
    end
  end
  local q, id, tally = parentOf(partOf)
  if chore.retry and tally then
    local idle = tally.retrying == 'idle'
    tally.retrying = nil
    review(q, id, tally, idle)
  end
  return true
end

local function advance(partOf, chore)
  if work(partOf, chore) then
    if parts.chores then
      call('DEL', choreKey(partOf))
      call('SREM', root .. ':chores', partOf)
    end
  else
    call('MSET', choreKey(partOf), cjson.encode(chore), hasChoresKey, 1)
    call('SADD', root .. ':chores', partOf)
    parts.chores = true
  end
  flushAll()
  parts.cascaded = true
end

function parts.cancel(q, id, spans)
  call('HDEL', q[id], 'parts')
  advance(q.name .. ':' .. id, { spans = cjson.decode(spans) })
end

-- Whether a chore has yet to remove this part.
function parts.isCancelled(job)
  local chore = call('GET', choreKey(job.partOf))
  return chore and not cjson.decode(chore).retry
end

-- Makes a dead parent wait, and retries its dead parts.
-- It is 'idle' until one of them is unfinished, and runs if none ever is.
function parts.retry(q, id, job)
  local tally = cjson.decode(job.parts)
  tally.retrying = tally.completed + tally.dead + tally.removed == tally.total and 'idle' or 'waiting'
  call('HSET', q[id], 'parts', cjson.encode(tally))
  parts.wait(q, id, job.group)
  advance(q.name .. ':' .. id, { retry = true, spans = tally.dead > 0 and cjson.decode(job.spans) or {} })
end

function parts.revived(partOf)
  local q, id, tally = parentOf(partOf)
  if not tally then return end
  tally.dead, tally.retrying = tally.dead - 1, tally.retrying and 'waiting'
  if finishedStateOf(q, id) == 'dead' then
    parts.wait(q, id, restart(q, id).group)
    parts.cascaded = true
  end
  review(q, id, tally)
end

-- Follows the operations of every call, while there are any chores.
function ops.chores()
  while parts.chores and allowance > 0 do
    local partOf = call('SRANDMEMBER', root .. ':chores')
    if partOf then
      advance(partOf, cjson.decode(call('GET', choreKey(partOf)) or '{"spans":{}}'))
    else
      call('DEL', hasChoresKey)
      parts.chores = false
    end
    allowance = allowance - 1
  end
end
`;
