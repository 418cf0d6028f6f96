/** Publishing to queues and topics. Whatever can refuse a publish is asked before anything is written. */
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
    local args = { q[''], '', 'message', now, [9] = draft.key and q.de .. ':' .. draft.key }
    local options = { priority = draft.priority, delay = delay, de = draft.key and { id = draft.key } }
    id = (delay and bull.addDelayedJob or bull.addPrioritizedJob)(q, { args, draft.data, options })
    if id == '1' then register(q) end
    if draft.maxAttempts or draft.dedupeMs then raiseFormat() end
    if draft.maxAttempts then call('HSET', q[id], 'maxAttempts', draft.maxAttempts) end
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

-- The durable subscriptions: by queue, JSON with its patterns, as lists of segments, and its bound.
local bindingsKey, bindings = root .. ':bindings'

function ops.bind(op)
  for _, change in ipairs(op.changes) do
    if change.binding then
      call('HSET', bindingsKey, change.queue, change.binding)
      register(queue(change.queue))
    else
      call('HDEL', bindingsKey, change.queue)
    end
    bindings = nil
  end
  if #op.changes > 0 then bindingsChanged() end
end

-- Matching is done here, where no binding can be out of date. It goes back only to the latest '**'.
local function matches(pattern, topic)
  local p, t, greedyP, greedyT = 1, 1
  while t <= #topic do
    if pattern[p] == '**' then
      p, greedyP, greedyT = p + 1, p + 1, t
    elseif pattern[p] == '*' or pattern[p] == topic[t] then
      p, t = p + 1, t + 1
    elseif greedyP then
      p, t, greedyT = greedyP, greedyT + 1, greedyT + 1
    else
      return false
    end
  end
  while pattern[p] == '**' do p = p + 1 end
  return p > #pattern
end

function ops.topic(op)
  assertMemory()
  ops.bind(op)
  if not bindings then
    bindings = record(call('HGETALL', bindingsKey))
    for name, text in pairs(bindings) do bindings[name] = cjson.decode(text) end
  end
  local targets = {}
  local function target(name, binding)
    for _, pattern in ipairs(binding.patterns) do
      if matches(pattern, op.segments) then targets[queue(name)] = binding end
    end
  end
  for name, binding in pairs(bindings) do target(name, binding) end
  -- A guest's own subscriptions, which it does not store.
  for _, own in ipairs(op.unstored or {}) do
    if not bindings[own.queue] then target(own.queue, cjson.decode(own.binding)) end
  end
  local refusal = lackOfRoom(op, targets, { op.draft })
  if refusal then return refusal end
  for q in pairs(targets) do add(q, op.draft) end
  notify({ type = 'topic', from = op.from, data = op.draft.data, meta = op.draft.meta, at = now })
  return now
end
`;
