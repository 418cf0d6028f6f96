/** A set is a Redis set, with a count of its changes (`:version`) and the latest (`:log`), from which copies catch up. */
export const SETS = /* lua */ `
local LOG_MS = 60000
-- The log keeps more changes while they are small, as those of claims are.
local SHORT_LOG, LONG_LOG, SMALL_CHANGE = 1000, 10000, 1024
local MISSED_BYTES = 1024 * 1024

-- The set's version, and its changes after 'since' if the log still tells. With 'more' they are only the first,
-- and the version is the one that they lead to.
local function changesSince(members, since)
  local log, version = members .. ':log', tonumber(call('GET', members .. ':version') or 0)
  local behind, missed, bytes = since and version - since, {}, 0
  if behind ~= 0 and not (behind and behind > 0 and behind <= call('LLEN', log)) then return { version = version } end
  while behind > 0 and bytes < MISSED_BYTES do
    -- Each read is as long as all before it, since the size of what comes next is not known.
    local count = math.min(behind, math.max(#missed, 4), 100)
    for _, text in ipairs(call('LRANGE', log, -behind, count - behind - 1)) do
      missed[#missed + 1], bytes = text, bytes + #text
    end
    behind = behind - count
  end
  return { version = version - behind, missed = missed, more = behind > 0 or nil }
end

-- Answers with what others changed since version op.since. Unless there is more of that, it applies op.change
-- and adds op.claims. A full Redis allows both, because the outcomes of handlers wait for them.
function ops.exchange(op)
  local members = root .. ':set:' .. op.set
  local log, found = members .. ':log', changesSince(members, op.since)
  if found.more then return found end

  local change, won = op.change or { added = {}, deleted = {} }, {}
  if change.cleared then call('UNLINK', members) end
  if #change.added > 0 then call('SADD', members, unpack(change.added)) end
  if #change.deleted > 0 then call('SREM', members, unpack(change.deleted)) end
  for i, value in ipairs(op.claims or {}) do
    won[i] = call('SADD', members, value) == 1
    if won[i] then table.insert(change.added, value) end
  end
  if change.cleared or #change.added + #change.deleted > 0 then
    local text = cjson.encode(change)
    found.version = call('INCR', members .. ':version')
    call('RPUSH', log, text)
    call('LTRIM', log, #text > SMALL_CHANGE and -SHORT_LOG or -LONG_LOG, -1)
    call('PEXPIRE', log, LOG_MS)
    notify({ type = 'set', set = op.set, version = found.version })
  end
  found.won = won
  return found
end

-- A page of members, with the changes since op.since, which a long scan would otherwise outlast.
function ops.scan(op)
  local members = root .. ':set:' .. op.set
  local found = changesSince(members, op.since)
  -- A member costs much less than a job.
  found.cursor, found.members = unpack(call('SSCAN', members, op.cursor, 'COUNT', math.min(op.count, 10 * sliceSize())))
  spend(found.members)
  return found
end
`;
