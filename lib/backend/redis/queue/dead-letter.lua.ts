import { HEAD } from '../../../common/codec/codec.js';

/** The letter for a death that no worker sees. It is what `withLetter` makes, and is spliced as `enclose` does. */
export const DEAD_LETTER = /* lua */ `
local function keyNameAsJson(name)
  return '"' .. string.gsub(string.gsub(name, '["\\\\]', '\\\\%0'), '%%', '\\\\u') .. '"'
end

-- The 'publishes' of its ending. A consumer leaves its deadLetter with the queue; 'fallback' is the publisher's.
local function letterOf(q, id, death, fallback)
  local target = call('HGET', q.meta, 'deadLetter') or fallback
  if not target then return nil end
  local job, head = readFields(q, id, { 'data', 'meta', 'group', 'atm' }), '${HEAD}'
  local open = string.sub(death, 1, -2) .. ',"queue":' .. keyNameAsJson(q.name) .. ',"id":"' .. id .. '","attempt":'
    .. (job.atm or 0) .. (job.group and ',"group":' .. keyNameAsJson(job.group) or '') .. ',"data":'
  local rich = string.sub(job.data, 1, #head) == head
  local data = rich and head .. open .. string.sub(job.data, #head + 1) .. '}' or open .. job.data .. '}'
  return { { queue = target, draft = { data = data, meta = job.meta } } }
end
`;
