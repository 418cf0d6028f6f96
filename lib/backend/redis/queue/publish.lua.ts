import { flipPriority } from '../protocol.js';

/** Publishing to a queue. Whatever can refuse a publish is asked before anything is written. */
export const PUBLISH = /* lua */ `
-- Gives an unfinished job the draft's data, and its delay and priority if it has them. Crashes and steps
-- were the old data's doing.
local function replace(q, id, draft)
  call('HSET', q[id], 'data', draft.data, 'meta', draft.meta or '{}')
  call('HDEL', q[id], 'stc', 'overruns', 'lastError', 'postponed')
  steps.clear(q, id)
  local wasBehind = call('HDEL', q[id], 'rank', 'behind') > 0
  if draft.priority then call('HSET', q[id], 'priority', draft.priority) end
  local state, score = stateOf(q, id)
  local readyAt = draft.dueAt and math.max(call('HGET', q[id], 'timestamp'), draft.dueAt)
  if state == 'running' then
    -- When its handler ends, 'rerunAt' sends it back to the queue.
    call(draft.dueAt and 'HSET' or 'HSETNX', q[id], 'rerunAt', readyAt or 0)
    notify({ type = 'superseded', queue = q.name, id = id, token = call('GET', q[id] .. ':lock') })
  elseif (draft.dueAt or draft.priority or wasBehind) and not awaitsParts(q, id) then
    if readyAt then call('HSET', q[id], 'readyAt', readyAt) end
    dequeue(q, id)
    requeue(q, id, draft.dueAt or score and math.floor(score / DELAY_SCALE))
  end
  changed(q, id, draft.data)
end

local function addField(fields, name, value)
  if not value then return end
  local length = #fields
  fields[length + 1], fields[length + 2] = name, value
end

local function create(q, draft)
  local id, group, key = nextId(q), draft.group, draft.dedupeKey
  local dueAt = draft.dueAt and draft.dueAt > now and draft.dueAt
  draft.priority = draft.priority or '${flipPriority(0)}'
  local fields = {
    'name', 'message', 'data', draft.data, 'timestamp', nowText, 'priority', draft.priority,
    'delay', dueAt and dueAt - now or '0',
  }
  addField(fields, 'meta', draft.meta)
  addField(fields, 'readyAt', dueAt)
  addField(fields, 'deid', key)
  addField(fields, 'takenUntil', draft.dedupeMs and now + draft.dedupeMs)
  addField(fields, 'maxAttempts', draft.attempts)
  addField(fields, 'group', group)
  addField(fields, 'partOf', draft.partOf)
  addField(fields, 'parts', draft.tally and cjson.encode(draft.tally))
  call('HSET', q[id], unpack(fields))
  if draft.attempts or draft.dedupeMs or group then raiseFormat(2) end
  if draft.tally or draft.partOf then raiseFormat(3) end
  if key then call('SET', ownerKey(q, key), id) end
  if draft.waits then parts.wait(q, id, group) else enqueue(q, id, draft, dueAt) end
  if not draft.waits and reopenedAt(q, group) then reviewGroup(q, group) end
  return id
end

-- Answers with the new job's id, or with a table that names the job which the draft repeats.
local function add(q, draft)
  local existing, completed = duplicateOf(q, draft)
  local id = existing or (draft.parts and parts.create or create)(q, draft)
  if completed then
    local result = draft.replyTo and finishedStateOf(q, id) == 'completed' and call('HGET', q[id], 'returnvalue') or ''
    answer(draft.replyTo, cjson.encode({ result = result ~= '' and result or nil }))
  else
    if existing and draft.latest then replace(q, id, draft) end
    if draft.replyTo then
      call('HSET', q[id], 'replyTo', (call('HGET', q[id], 'replyTo') or '') .. ' ' .. draft.replyTo)
    end
  end
  return existing and { duplicateOf = id } or id
end

function ops.publish(op, q)
  assertMemory(op)
  local drafts, added, payloads = op.drafts, { false }, 0
  if op.bounds then
    local bounds = {}
    for name, bound in pairs(op.bounds) do bounds[queue(name)] = bound end
    local refusal = lackOfRoom(op, bounds, drafts, q)
    if refusal then return refusal end
  end
  for i = 1, #drafts do
    payloads = payloads + 1
    drafts[i].data = payloadOf(op, payloads)
    for _, part in ipairs(drafts[i].parts or NOTHING) do
      payloads = payloads + 1
      part.data = payloadOf(op, payloads)
    end
    added[i] = add(q, drafts[i])
  end
  return #drafts > 0 and added or {}
end
`;
