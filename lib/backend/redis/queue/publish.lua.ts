/** Publishing to a queue. Whatever can refuse a publish is asked before anything is written. */
export const PUBLISH = /* lua */ `
-- Gives an unfinished job the draft's data, and its delay if it has one. Crashes were the old data's doing.
local function replace(q, id, draft)
  call('HSET', q[id], 'data', draft.data, 'meta', draft.meta or '{}')
  call('HDEL', q[id], 'stc', 'overruns', 'lastError')
  local state = stateOf(q, id)
  if state == 'running' then
    -- When its handler ends, 'rerunAt' sends it back to the queue.
    call(draft.dueAt and 'HSET' or 'HSETNX', q[id], 'rerunAt', draft.dueAt or 0)
    notify({ type = 'superseded', queue = q.name, id = id, token = call('GET', q[id] .. ':lock') })
  elseif draft.dueAt and (state == 'delayed' or draft.dueAt > now) then
    -- BullMQ changes the delay only of a job that is delayed.
    if call('ZREM', q.prioritized, id) + call('ZREM', q[BLOCKED], id) == 0 then call('LREM', q.wait, 1, id) end
    call('ZADD', q.delayed, 0, id)
    bull.changeDelay(q, { draft.dueAt - now, now, id, q[id] })
    call('HSET', q[id], 'readyAt', math.max(now, draft.dueAt))
    wake(q)
  end
  changed(q, id, draft.data)
end

local function add(q, draft)
  local existing, completed = duplicateOf(q, draft)
  if completed then
    local result = draft.replyTo and call('HGET', q[existing], 'returnvalue') or ''
    answer(draft.replyTo, cjson.encode({ result = result ~= '' and result or nil }))
    return { id = existing, duplicate = true }
  end
  local id = existing
  if not existing then
    local delay = draft.dueAt and draft.dueAt > now and draft.dueAt - now or nil
    local args = { q[''], '', 'message', now, [9] = draft.dedupeKey and q.de .. ':' .. draft.dedupeKey }
    local options = { priority = draft.priority, delay = delay, de = draft.dedupeKey and { id = draft.dedupeKey } }
    id = (delay and bull.addDelayedJob or bull.addPrioritizedJob)(q, { args, draft.data, options })
    if id == '1' then register(q) end
    if draft.attempts or draft.dedupeMs then raiseFormat() end
    if draft.attempts then call('HSET', q[id], 'maxAttempts', draft.attempts) end
    if draft.dedupeMs then call('HSET', q[id], 'takenUntil', now + draft.dedupeMs) end
    if draft.meta then call('HSET', q[id], 'meta', draft.meta) end
    if delay then call('HSET', q[id], 'readyAt', draft.dueAt) end
    if draft.group then
      call('HSET', q[id], 'group', draft.group)
      joinGroup(q, draft.group, id)
    end
    wake(q)
  elseif draft.latest then
    replace(q, id, draft)
  end
  if draft.replyTo then
    call('HSET', q[id], 'replyTo', (call('HGET', q[id], 'replyTo') or '') .. ' ' .. draft.replyTo)
  end
  return { id = id, duplicate = id == existing }
end

function ops.publish(op, q)
  assertMemory()
  local refusal = (op.bound.maxSize or op.waited) and lackOfRoom(op, { [q] = op.bound }, op.drafts)
  if refusal then return refusal end
  local results = {}
  for i, draft in ipairs(op.drafts) do results[i] = add(q, draft) end
  return results
end
`;
