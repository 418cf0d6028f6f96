/**
 * Publishing to a topic. Every instance is sent the message, whatever it declares: a live subscription holds from
 * the moment that it is made, and any word of it would reach Redis later than that.
 */
export const TOPICS = /* lua */ `
function ops.topic(op)
  assertMemory(op)
  ops.declare(op)
  if not bindings then
    bindings = record(call('HGETALL', bindingsKey))
    for name, text in pairs(bindings) do bindings[name] = cjson.decode(text) end
  end
  local targets = {}
  local function target(name, binding)
    if matches(binding, op.segments) then targets[queue(name)] = binding end
  end
  for name, binding in pairs(bindings) do target(name, binding) end
  -- A guest's own subscriptions, which it does not store.
  for _, own in ipairs(op.unstored or {}) do
    if not bindings[own.queue] then target(own.queue, cjson.decode(own.claim)) end
  end
  local refusal = lackOfRoom(op, targets, { op.draft })
  if refusal then return refusal end
  for q in pairs(targets) do add(q, op.draft) end
  notify({ type = 'topic', from = instance, data = op.draft.data, meta = op.draft.meta, at = now })
  return now
end
`;
