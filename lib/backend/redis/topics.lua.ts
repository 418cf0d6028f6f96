/** Durable subscriptions, and publishing to a topic. */
export const TOPICS = /* lua */ `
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
  notify({ type = 'topic', from = instance, data = op.draft.data, meta = op.draft.meta, at = now })
  return now
end
`;
