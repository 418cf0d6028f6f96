import { HEARTBEAT_MS } from '../connection/connection.js';
import { SESSION_MS } from '../script/session.lua.js';

/** An instance counts as dead after `leaseMs` of silence, but never for one heartbeat that is late. */
export const MIN_SILENCE_MS = 2.5 * HEARTBEAT_MS;

/**
 * Which instances run, and what each declares. Every call of an instance, and its heartbeat when it has none to
 * make, renews its session's key. So what is left of that key's life tells how long it has been silent, and the
 * record needs no renewing of its own.
 */
export const INSTANCES = /* lua */ `
-- By instance, JSON with its rank in the order of their starts, and for how long it may be silent.
local instancesKey, running = root .. ':instances'

-- By queue, the durable subscription that an instance has on it, or '' if it only declares the queue.
local function declaredKey(id)
  return root .. ':declared:' .. id
end

-- An instance that hears this of itself declares everything again.
local function forget(id)
  if call('HDEL', instancesKey, id) == 0 then return end
  call('UNLINK', declaredKey(id))
  notify({ type = 'left', instance = id })
  running = nil
end

-- The newest comes first.
local function runningInstances()
  if running then return running end
  local found = {}
  for id, text in pairs(record(call('HGETALL', instancesKey))) do
    local about = cjson.decode(text)
    if call('PTTL', root .. ':session:' .. id) > math.max(0, ${SESSION_MS} - about.silenceMs) then
      found[#found + 1], found[id] = { key = declaredKey(id), rank = about.rank }, true
    else
      forget(id)
    end
  end
  table.sort(found, function(a, b) return a.rank > b.rank end)
  running = found
  return running
end

local function enrol()
  if call('HEXISTS', instancesKey, instance) == 1 then return end
  local newest = runningInstances()[1]
  local about = { rank = newest and newest.rank + 1 or 1, silenceMs = math.max(leaseMs, ${MIN_SILENCE_MS}) }
  call('HSET', instancesKey, instance, cjson.encode(about))
  running = nil
end

-- Earlier releases keep no record. All that is known of their instances is which queues they consume.
local function consumedByOlder()
  local names, recorded, key, time = {}, runningInstances(), root .. ':consumers'
  for _, field in ipairs(call('HKEYS', key)) do
    local id, name = string.match(field, '^(%x+):(.*)$')
    if not recorded[id] then
      time = time or serverTime()
      if cjson.decode(call('HGET', key, field)).untilMs > time then names[name] = true end
    end
  end
  return names
end

function ops.instances()
  local older = {}
  for name in pairs(consumedByOlder()) do older[#older + 1] = name end
  return { any = #runningInstances() + #older > 0, consumedByOlder = older }
end
`;
