/** A set is a Redis set, a count of its changes, and a short log of the latest, from which copies catch up. */
export const SETS = /* lua */ `
local LOG_LENGTH, LOG_MS = 1000, 60000

-- Applies op.change, and adds op.claims. Answers with what others changed since version op.since, or
-- without 'missed' if the log no longer tells.
function ops.exchange(op)
  local members = root .. ':set:' .. op.set
  local log, counter = members .. ':log', members .. ':version'
  local version = tonumber(call('GET', counter) or 0)
  local behind, missed = op.since and version - op.since
  if behind == 0 then
    missed = {}
  elseif behind and behind > 0 and behind <= call('LLEN', log) then
    missed = call('LRANGE', log, -behind, -1)
  end

  local change, won = op.change or { added = {}, deleted = {} }, {}
  if op.claims or #change.added > 0 then assertMemory() end
  if change.cleared then call('UNLINK', members) end
  if #change.added > 0 then call('SADD', members, unpack(change.added)) end
  if #change.deleted > 0 then call('SREM', members, unpack(change.deleted)) end
  for i, value in ipairs(op.claims or {}) do
    won[i] = call('SADD', members, value) == 1
    if won[i] then table.insert(change.added, value) end
  end
  if change.cleared or #change.added + #change.deleted > 0 then
    version = call('INCR', counter)
    call('RPUSH', log, cjson.encode(change))
    call('LTRIM', log, -LOG_LENGTH, -1)
    call('PEXPIRE', log, LOG_MS)
    notify({ type = 'set', set = op.set, version = version })
  end
  return { version = version, missed = missed, won = won }
end

function ops.scan(op)
  return call('SSCAN', root .. ':set:' .. op.set, op.cursor, 'COUNT', op.count)
end
`;
