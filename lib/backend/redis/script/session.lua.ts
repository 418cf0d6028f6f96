/**
 * How long the key of an instance that did not close stays, and the parts of an upload that it left. Every call
 * and heartbeat must renew the key, since that is how the others know that the instance runs.
 */
export const SESSION_MS = 86_400_000;
const UPLOAD_MS = 600_000;

/** Refuses a call that is out of turn, or that Redis could not store. Otherwise `texts` holds its operations and payloads. */
export const SESSION = /* lua */ `
if (lastCall or '0') ~= ARGV[4] then return { err = 'REFUSED the call before this one is missing' } end

-- Whatever stops Redis from taking writes stops this first one, and so no operation is left half done.
local function failure(...)
  local reply = redis.pcall(...)
  return type(reply) == 'table' and reply.err
end
local refusal, outOfMemory = failure('SET', session, ARGV[5], 'PX', ${SESSION_MS})
-- A full Redis refuses a script only until its first write, and allows one that adds nothing. New messages
-- must fail, but consumers go on and make room, so what a handler publishes is let in.
if refusal and string.find(refusal, 'OOM') then
  outOfMemory = refusal
  refusal = failure('PERSIST', KEYS[1]) or failure('SET', session, ARGV[5], 'PX', ${SESSION_MS})
end
if refusal then return { err = 'REFUSED ' .. refusal } end

local function assertMemory(op)
  if outOfMemory and not (op and op.inHandler) then error(outOfMemory, 0) end
end

-- The durable subscriptions can be evicted on their own, and topics would then go nowhere without a sign.
-- Without its session, the caller finds that data is lost, and the others are told.
if hadBindings and call('EXISTS', root .. ':bindings') == 0 then
  call('DEL', hadBindingsKey, session)
  notify({ type = 'evicted', from = instance })
  return { err = 'REFUSED the durable subscriptions are missing' }
end

-- What is too large for one call comes in parts, as lines.
local texts, firstText = ARGV, 6
if texts[6] == 'first' or texts[6] == 'next' then
  local upload = session .. ':upload'
  if texts[6] == 'first' then call('UNLINK', upload) end
  call('APPEND', upload, texts[7])
  return call('PEXPIRE', upload, ${UPLOAD_MS})
elseif texts[6] == 'join' then
  local lines, from = call('GET', session .. ':upload'), 1
  call('UNLINK', session .. ':upload')
  texts, firstText = {}, 1
  while from <= #lines do
    local stop = string.find(lines, '\\n', from, true)
    texts[#texts + 1], from = string.sub(lines, from, stop - 1), stop + 1
  end
end

function ops.ping() end

-- If data may be lost, the other instances look now, and not at their next heartbeat.
function ops.hello(op)
  if op.dataLost or not format then notify({ type = 'check' }) end
end

function ops.goodbye()
  call('DEL', session)
end

function ops.echo(op)
  call('PUBLISH', channel .. ':' .. instance, op.text)
end
`;
