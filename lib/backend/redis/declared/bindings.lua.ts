/**
 * A binding is what publishers go by for one durable subscription: JSON with its patterns, as lists of segments,
 * and its bound. It has the patterns of all the running instances that subscribe, and the newest one's bound. When
 * none runs it stays as it was.
 *
 * While they differ the binding is disputed, and is reviewed from time to time, since one of them may have died.
 * An earlier release overwrites the binding with its own, which is then kept in it as the claim of one more instance.
 */
export const BINDINGS = /* lua */ `
local bindingsKey, bindings = root .. ':bindings'
-- When the next review is due, if any is. An earlier release sets this to 1 whenever it writes a binding.
local reviewAt = tonumber(hadBindings)

local function bindingsChanged()
  bindings, hadBindings = nil
  if call('EXISTS', bindingsKey) == 0 then return call('DEL', hadBindingsKey) end
  call('SET', hadBindingsKey, reviewAt or 'agreed')
end

local function storeBinding(name, text)
  if text then call('HSET', bindingsKey, name, text) else call('HDEL', bindingsKey, name) end
  bindingsChanged()
end

local function claimsOn(name)
  local claims = {}
  for _, other in ipairs(runningInstances()) do
    local claim = call('HGET', other.key, name)
    if claim and claim ~= '' then claims[#claims + 1] = claim end
  end
  return claims
end

local function olderClaimIn(text)
  local binding = cjson.decode(text)
  if binding.merged then return binding.older end
  return { claim = text }
end

local function merge(claims, older)
  local binding, seen = cjson.decode(claims[1]), {}
  binding.patterns, binding.merged, binding.older = {}, true, older
  binding.disputed = older and true
  claims[#claims + 1] = older and older.claim
  for _, claim in ipairs(claims) do
    if claim ~= claims[1] then binding.disputed = true end
    for _, pattern in ipairs(cjson.decode(claim).patterns) do
      local text = table.concat(pattern, '.')
      if not seen[text] then seen[text], binding.patterns[#binding.patterns + 1] = true, pattern end
    end
  end
  if binding.disputed then reviewAt = reviewAt or now + math.floor(leaseMs / 3) end
  return cjson.encode(binding)
end

local function review()
  local consumed
  reviewAt = nil
  for name, text in pairs(record(call('HGETALL', bindingsKey))) do
    local binding, older = cjson.decode(text), olderClaimIn(text)
    local claims = (binding.disputed or older) and claimsOn(name)
    if claims and (claims[1] or binding.merged) then
      -- Its instance is booting, and has this long to start its consumer.
      if not binding.merged then older.untilMs = now + leaseMs end
      if older and (older.untilMs or 0) <= now then
        consumed = consumed or consumedByOlder()
        older = consumed[name] and older
      end
      local merged = claims[1] and merge(claims, older) or older and older.claim or merge({ text })
      if merged ~= text then call('HSET', bindingsKey, name, merged) end
    end
  end
  bindingsChanged()
end

-- No operation must fail for the sake of this.
if reviewAt and reviewAt <= now then pcall(review) end

function ops.declare(op)
  for _, change in ipairs(op.changes) do
    local name, claim, own = change.queue, change.claim, declaredKey(instance)
    local subscribed = (call('HGET', own, name) or '') ~= ''
    if claim then
      enrol()
      call('HSET', own, name, claim)
      register(queue(name))
    else
      call('HDEL', own, name)
    end
    if subscribed or change.unsubscribed or (claim or '') ~= '' then
      local claims, text = claimsOn(name), call('HGET', bindingsKey, name)
      storeBinding(name, claims[1] and merge(claims, text and olderClaimIn(text) or nil))
    end
  end
  if op.booted and reviewAt then review() end
end

function ops.retire()
  forget(instance)
  if reviewAt then review() end
end

-- Matching is done here, where no binding can be out of date. It goes back only to the latest '**'.
local function matches(binding, topic)
  for _, pattern in ipairs(binding.patterns) do
    local p, t, greedyP, greedyT = 1, 1
    while t <= #topic do
      if pattern[p] == '**' then
        p, greedyP, greedyT = p + 1, p + 1, t
      elseif pattern[p] == '*' or pattern[p] == topic[t] then
        p, t = p + 1, t + 1
      elseif greedyP then
        p, t, greedyT = greedyP, greedyT + 1, greedyT + 1
      else
        break
      end
    end
    while pattern[p] == '**' do p = p + 1 end
    if t > #topic and p > #pattern then return true end
  end
  return false
end

-- The segments of a job's topic, as key names. Lone surrogates are escaped first, since the parser refuses them.
local function topicOf(q, id)
  local function escape(char)
    return string.format('%%%04x', string.byte(char))
  end
  local meta = (call('HGET', q[id], 'meta') or '{}'):gsub('%%', escape):gsub('\\\\.', { ['\\\\u'] = '%' })
  local topic, segments = cjson.decode(meta).topic, {}
  if not topic then return nil end
  topic = topic:gsub('[%c:{} ]', escape):gsub('\\194([\\128-\\159])', escape)
  for segment in string.gmatch(topic .. '.', '(.-)%.') do segments[#segments + 1] = segment end
  return segments
end

-- While the caller lacks a pattern that another instance has: the first ready jobs that are not for that one, and
-- whether there may be more.
local function readyForCaller(q, count)
  local own = reviewAt and call('HGET', declaredKey(instance), q.name)
  local all = own and own ~= '' and call('HGET', bindingsKey, q.name)
  if not all then return nil end
  own, all = cjson.decode(own), cjson.decode(all)
  if #all.patterns == #own.patterns then return nil end
  -- A long run of others' jobs is read once in a lease, and not by every take.
  local ids, passedKey, limit = {}, q['passed:' .. instance], 200
  local passed = call('GET', passedKey)
  local slice = call('ZRANGEBYSCORE', q.prioritized, passed and '(' .. passed or '-inf', '+inf', 'LIMIT', 0, limit)
  for _, id in ipairs(slice) do
    local topic = topicOf(q, id)
    if not topic or matches(own, topic) or not matches(all, topic) then ids[#ids + 1] = id end
    if #ids > count then break end
  end
  if #slice == limit and #ids == 0 then
    local last = call('ZSCORE', q.prioritized, slice[limit])
    if passed then call('SET', passedKey, last, 'KEEPTTL') else call('SET', passedKey, last, 'PX', leaseMs) end
  end
  return ids, #slice == limit
end
`;
