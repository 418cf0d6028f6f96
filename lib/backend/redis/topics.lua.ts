/**
 * Publishing to a topic. Every instance is sent the message, whatever it declares: a live subscription holds from
 * the moment that it is made, and any word of it would reach Redis later than that.
 */
export const TOPICS = /* lua */ `
-- Many bindings get an index, by the segments of their patterns before any wildcard. Whoever writes a binding ends
-- it, by setting 'has-bindings'. Release 0.1.0 does not, so it is checked by their count, and lasts only seconds.
local INDEX_FROM, INDEX_MS = 100, 5000

local function writeIndex(key, count)
  local index = {}
  for name, binding in pairs(bindings) do
    for _, pattern in ipairs(binding.patterns) do
      local start = ''
      for _, segment in ipairs(pattern) do
        if segment == '*' or segment == '**' then break end
        start = start .. segment .. '.'
      end
      index[start] = index[start] or {}
      index[start][name] = binding
    end
  end
  call('UNLINK', key)
  later('HSET', key, 'count', count)
  for start, found in pairs(index) do later('HSET', key, start, cjson.encode(found)) end
  call('PEXPIRE', key, INDEX_MS)
  call('SET', hadBindingsKey, 'indexed')
end

local function readIndex(key, segments)
  local fields, found = { 'count', '' }, {}
  for i, segment in ipairs(segments) do fields[i + 2] = fields[i + 1] .. segment .. '.' end
  local texts = call('HMGET', key, unpack(fields))
  if tonumber(texts[1]) ~= call('HLEN', bindingsKey) then return nil end
  for i = 2, #texts do
    for name, binding in pairs(cjson.decode(texts[i] or '{}')) do found[name] = binding end
  end
  return found
end

-- By queue, at least the bindings that match a topic.
local function candidates(segments)
  local key = bindingsKey .. ':index'
  local found = bindings or hadBindings == 'indexed' and readIndex(key, segments)
  if found then return found end
  local fields = call('HGETALL', bindingsKey)
  bindings = {}
  for i = 1, #fields, 2 do bindings[fields[i]] = cjson.decode(fields[i + 1]) end
  if #fields / 2 >= INDEX_FROM and not reviewAt then writeIndex(key, #fields / 2) end
  return bindings
end

function ops.topic(op)
  assertMemory(op)
  ops.declare(op)
  local targets = {}
  local function target(name, binding)
    if matches(binding, op.segments) then targets[queue(name)] = binding end
  end
  for name, binding in pairs(candidates(op.segments)) do target(name, binding) end
  -- A guest's own subscriptions, which it does not store.
  for _, own in ipairs(op.unstored or {}) do
    if call('HEXISTS', bindingsKey, own.queue) == 0 then target(own.queue, cjson.decode(own.claim)) end
  end
  local refusal = lackOfRoom(op, targets, { op.draft })
  if refusal then return refusal end
  for q in pairs(targets) do add(q, op.draft) end
  notify({ type = 'topic', from = instance, data = op.draft.data, meta = op.draft.meta, at = now })
  return now
end
`;
