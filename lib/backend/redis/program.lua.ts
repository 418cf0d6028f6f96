import { createHash } from 'node:crypto';
import { LOCKS } from './consume/locks.lua.js';
import { SETTLE } from './consume/settlements.lua.js';
import { TAKE } from './consume/take.lua.js';
import { UPKEEP } from './consume/upkeep.lua.js';
import { BINDINGS } from './declared/bindings.lua.js';
import { INSTANCES } from './declared/instances.lua.js';
import { ADMISSION } from './limits/admission.lua.js';
import { GROUP_ADMIN } from './limits/group-admin.lua.js';
import { LIMITS } from './limits/limits.lua.js';
import { MOVE } from './move.lua.js';
import { ACTIONS } from './queue/actions.lua.js';
import { CAPACITY } from './queue/capacity.lua.js';
import { DEAD_LETTER } from './queue/dead-letter.lua.js';
import { DEDUPE } from './queue/dedupe.lua.js';
import { GROUPS } from './queue/groups.lua.js';
import { INSPECT } from './queue/inspect.lua.js';
import { PARTS } from './queue/parts.lua.js';
import { PINS } from './queue/pins.lua.js';
import { PLACES } from './queue/places.lua.js';
import { PUBLISH } from './queue/publish.lua.js';
import { RETENTION } from './queue/retention.lua.js';
import { RUNS } from './queue/runs.lua.js';
import { SCHEDULES } from './queue/schedules.lua.js';
import { STATES } from './queue/states.lua.js';
import { STEPS } from './queue/steps.lua.js';
import { WATCH } from './queue/watches.lua.js';
import { BULL_FUNCTIONS } from './script/bullmq.js';
import { onDemand } from './script/on-demand.js';
import { IN_RUNS } from './script/operations.js';
import { SESSION } from './script/session.lua.js';
import { WRITES } from './script/writes.lua.js';
import { SETS } from './set.lua.js';
import { QUEUES } from './storage.lua.js';
import { TOPICS } from './topics.lua.js';

const FAR_FUTURE = Date.UTC(2200, 0);

/** Dragonfly lets a script reach keys that it was not given only if it starts with this. To Redis it is a comment. */
const FLAGS = '--!df flags=allow-undeclared-keys';

const PRELUDE = /* lua */ `
${WRITES}
local root = string.sub(KEYS[1], 1, -#':format' - 1)
-- A number that is given to Redis as text costs less.
local session, channel, leaseText, nowText = KEYS[2], ARGV[1], ARGV[2], ARGV[3]
local leaseMs, now = tonumber(leaseText), tonumber(nowText)
local instance = string.match(session, '%x+$')
local ops, queues = {}, {}

-- Every call reads these. 'has-bindings' shows that there should be durable subscriptions, and when to review them.
-- New ids are above 'id-floor', the highest of any removed queue or moved folder. 'has-chores' is set while any is left.
local hadBindingsKey, idFloorKey = root .. ':has-bindings', root .. ':id-floor'
local format, lastCall, hadBindings, idFloor, hasChores =
  unpack(call('MGET', KEYS[1], session, hadBindingsKey, idFloorKey, root .. ':has-chores'))
if format and not string.find(format, '^[123]$') then return { err = 'FORMAT ' .. format } end

-- The version of the keys is raised at the first use of what an earlier release would get wrong. 2 is for a group,
-- a job's own attempts, dedupeMs, a queue's hold or an interval. 3 is for parts, steps, totalConcurrency and all limits of groups.
local version = tonumber(format or 1)
local function raiseFormat(to)
  if version >= to then return end
  version = to
  call('SET', KEYS[1], to)
end

-- Its functions are in parts.lua.ts. 'cascaded' says that this call has changed jobs other than those it named.
local parts = { chores = hasChores, counted = {}, cascaded = false }

local KEY_MAKER = { __index = function(q, suffix)
  local key = q[''] .. suffix
  q[suffix] = key
  return key
end }

-- A queue's keys by their suffix: q.delayed, q[id], and q[''] for what they all start with. They are BullMQ's, under
-- the prefix '<root>:queue'. Users' text is in a key only as toKeyName escapes it, so a colon always parts two names.
local function queue(name)
  queues[name] = queues[name] or setmetatable({ name = name, [''] = root .. ':queue:' .. name .. ':' }, KEY_MAKER)
  return queues[name]
end

-- The names of the queues. It holds COMPLETE once no queue can be missing, as those of an earlier release are.
local queuesKey, COMPLETE = root .. ':queues', ':complete'
local function register(q)
  call('SADD', queuesKey, q.name)
end

local function serverTime()
  local time = redis.pcall('TIME')
  if not time.err then return time[1] * 1000 + math.floor(time[2] / 1000) end
  -- Some hosts forbid TIME. How long a key has left until a known moment tells the same.
  rawCall('PEXPIREAT', KEYS[1], '${FAR_FUTURE}')
  time = ${FAR_FUTURE} - rawCall('PTTL', KEYS[1])
  rawCall('PERSIST', KEYS[1])
  return time
end

local function record(fields, result)
  result = result or {}
  for i = 1, #fields, 2 do result[fields[i]] = fields[i + 1] end
  return result
end

local function readFields(q, id, names)
  local job, values = {}, call('HMGET', q[id], unpack(names))
  for i = 1, #names do
    if values[i] then job[names[i]] = values[i] end
  end
  return job
end

local function notify(notice, to)
  call('PUBLISH', to and channel .. ':' .. to or channel, cjson.encode(notice))
end

-- The queues whose consumers are told to look. Those in 'readied' are spared that if this call takes their jobs.
local woken, readied = {}, {}

local function wake(q)
  woken[q.name] = true
end

local function answer(replyTo, ending)
  for to, serial in string.gmatch(replyTo or '', '(%x+)/(%d+)') do
    notify({ type = 'reply', serial = serial, ending = ending }, to)
  end
end
${SESSION}
local batch, wanted = cjson.decode(texts[firstText]), {}
wanted.chores = hasChores
for i = 1, #batch do
  if type(batch[i]) == 'table' then wanted[batch[i].op] = true end
end

-- Payloads travel beside the JSON, in both directions. An operation or an answer says in 'payloads' how many it has.
local reply = { false }

local function payloadOf(op, i)
  return texts[op.lastPayload + i]
end

local function sendPayload(text)
  reply[#reply + 1] = text
end

if not format then
  call('SET', KEYS[1], 1)
  call('SADD', queuesKey, COMPLETE)
end
`;

const MAIN = /* lua */ `
local answers, lastPayload, op = {}, firstText

local function run(following)
  local result = cjson.encode((ops[op.op](op, op.queue and queue(op.queue))))
  local alike = following and (type(following) ~= 'table' or following.op == op.op)
  if not (alike and (${IN_RUNS.map((name) => `op.op == '${name}'`).join(' or ')})) then flushAll() end
  return result
end

for i = 1, #batch do
  -- An id alone stands for the operation before it with that id, and 0 for the very same.
  if type(batch[i]) == 'table' then op = batch[i] elseif op.id then op.id = batch[i] end
  if op.payloads then op.lastPayload, lastPayload = lastPayload, lastPayload + op.payloads end
  local sent = #reply
  local ok, result = pcall(run, batch[i + 1])
  if not ok then
    pcall(flushAll)
    result = cjson.encode({ failed = tostring(type(result) == 'table' and result.err or result), payloads = #reply - sent })
  end
  answers[i] = result
end
-- An error from here on would pass for a refusal, though the operations have run.
if hasChores and not pcall(ops.chores) then pcall(flushAll) end
if parts.chores then answers[#answers + 1] = 'true' end
for _, tell in pairs(parts.counted) do pcall(tell) end
for name in pairs(readied) do woken[name] = true end
for name in pairs(woken) do pcall(notify, { type = 'wake', queue = name }) end
reply[1] = '[' .. table.concat(answers, ',') .. ']'
return reply
`;

/** Each section uses only those before it. */
const SHARED = [
  ...[SCHEDULES, PLACES, LIMITS, GROUPS, STATES, PINS, RETENTION, DEDUPE, STEPS, DEAD_LETTER, CAPACITY],
  ...[INSPECT, WATCH, PUBLISH, INSTANCES, BINDINGS, ACTIONS, ADMISSION, LOCKS],
];
/** No other section needs anything of these. In a block, their names do not count towards the 200 that Lua allows. */
const PRIVATE = [PARTS, TAKE, SETTLE, TOPICS, RUNS, UPKEEP, GROUP_ADMIN, QUEUES, SETS, MOVE];
const sections = [...SHARED, ...PRIVATE.map((section) => `do ${section} end`)].join('\n');
// Lua searches for each local that a new function uses, but not for those from outside the function around it.
const body = [BULL_FUNCTIONS, onDemand(sections), MAIN].join('\n');
const source = `${FLAGS}\n${PRELUDE}\nreturn (function() ${body} end)()`;

/**
 * The one script. Its keys are `<root>:format` and the session's. Its arguments are the channel, `leaseMs`, the
 * time, the numbers of the call before and of this one, a JSON list of operations, and their payloads. It answers
 * with a JSON list that has a result or `{ failed }` for each and then `true` if chores are left, and their payloads.
 */
export const PROGRAM = { source, sha: createHash('sha1').update(source).digest('hex') };
