import { createHash } from 'node:crypto';
import { CONSUME } from './consume/locks.lua.js';
import { SETTLE } from './consume/settlements.lua.js';
import { UPKEEP } from './consume/upkeep.lua.js';
import { MOVE } from './move.lua.js';
import { ACTIONS } from './queue/actions.lua.js';
import { CAPACITY } from './queue/capacity.lua.js';
import { DEDUPE } from './queue/dedupe.lua.js';
import { GROUPS } from './queue/groups.lua.js';
import { INSPECT } from './queue/inspect.lua.js';
import { PUBLISH } from './queue/publish.lua.js';
import { SCHEDULES } from './queue/schedules.lua.js';
import { WATCH } from './queue/watches.lua.js';
import { BULL_FUNCTIONS } from './script/bullmq.js';
import { SESSION } from './script/session.lua.js';
import { SETS } from './set.lua.js';
import { QUEUES } from './storage.lua.js';
import { TOPICS } from './topics.lua.js';

/** The version of the keys and their content. */
const FORMAT = 1;
/**
 * The version from the first use of what a release of version 1 would get wrong: a group, a message's own
 * `attempts`, `dedupeMs`, a queue that is held, or an interval.
 */
const RAISED_FORMAT = 2;

const PRELUDE = /* lua */ `
local call = redis.call
local root = string.sub(KEYS[1], 1, -#':format' - 1)
local session, channel, leaseMs, now = KEYS[2], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local instance = string.match(session, '%x+$')
local ops, queues, woken = {}, {}, {}

local hadBindingsKey = root .. ':has-bindings'
local format, lastCall, hadBindings = unpack(call('MGET', KEYS[1], session, hadBindingsKey))
if format and format ~= '${FORMAT}' and format ~= '${RAISED_FORMAT}' then
  return { err = 'FORMAT ' .. format }
end

local raised = format == '${RAISED_FORMAT}'
local function raiseFormat()
  if not raised then call('SET', KEYS[1], '${RAISED_FORMAT}') end
  raised = true
end

-- A queue's keys by their suffix: q.delayed, q[id], and q[''] for what they all start with.
local function queue(name)
  queues[name] = queues[name] or setmetatable({ name = name }, { __index = function(q, suffix)
    q[suffix] = root .. ':queue:' .. name .. ':' .. suffix
    return q[suffix]
  end })
  return queues[name]
end

-- The names of the queues. It holds COMPLETE once no queue can be missing, as those of an earlier release are.
local queuesKey, COMPLETE = root .. ':queues', ':complete'
local function register(q)
  call('SADD', queuesKey, q.name)
end

local function serverTime()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function record(fields)
  local result = {}
  for i = 1, #fields, 2 do result[fields[i]] = fields[i + 1] end
  return result
end

local function readFields(q, id, ...)
  local job, values = {}, call('HMGET', q[id], ...)
  for i, name in ipairs({ ... }) do job[name] = values[i] end
  return job
end

local function notify(notice, to)
  call('PUBLISH', to and channel .. ':' .. to or channel, cjson.encode(notice))
end

local function wake(q)
  woken[q.name] = true
end

local function answer(replyTo, ending)
  for to, serial in string.gmatch(replyTo or '', '(%x+)/(%d+)') do
    notify({ type = 'reply', serial = serial, ending = ending }, to)
  end
end
${SESSION}
if not format then
  call('SET', KEYS[1], '${FORMAT}')
  call('SADD', queuesKey, COMPLETE)
end
`;

const MAIN = /* lua */ `
local answers = {}
for i, text in ipairs(texts) do
  local ok, result = pcall(function()
    local op = cjson.decode(text)
    return cjson.encode((ops[op.op](op, op.queue and queue(op.queue))))
  end)
  answers[i] = ok and result or '!' .. tostring(type(result) == 'table' and result.err or result)
end
-- An error from here on would pass for a refusal, though the operations have run.
for name in pairs(woken) do pcall(notify, { type = 'wake', queue = name }) end
return answers
`;

const SECTIONS = [
  PRELUDE,
  BULL_FUNCTIONS,
  SCHEDULES,
  GROUPS,
  DEDUPE,
  CAPACITY,
  INSPECT,
  WATCH,
  PUBLISH,
  ACTIONS,
  TOPICS,
];
const source = [...SECTIONS, CONSUME, SETTLE, UPKEEP, QUEUES, SETS, MOVE, MAIN].join('\n');

/**
 * The one script. Its keys are `<root>:format` and the session's. Its arguments are the channel, `leaseMs`, the
 * time, the numbers of the call before and of this one, and any number of operations. It answers each with JSON,
 * or with `!` and an error.
 */
export const PROGRAM = { source, sha: createHash('sha1').update(source).digest('hex') };
