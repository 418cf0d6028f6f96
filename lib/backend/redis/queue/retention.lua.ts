/**
 * A consumer removes finished jobs some time after they expire, and there may be no consumer. So it leaves its
 * `keepDeadMs` and `keepCompletedMs` with the queue, and every reader looks past what has expired.
 */
export const RETENTION = /* lua */ `
-- A parent can die of its parts on any instance, so the consumer's maxDead and deadLetter are left here too.
function ops.retain(op, q)
  local function store(field, value)
    if value then call('HSET', q.meta, field, value) else call('HDEL', q.meta, field) end
  end
  store('max:dead', op.keep.dead == 0 and 0 or op.maxDead)
  store('deadLetter', op.deadLetter)
  for state in pairs(finishedSets) do store('keep:' .. state, op.keep[state] ~= 0 and op.keep[state]) end
end

-- The highest score of a job that has expired. Scores have a small fraction.
local function lastExpired(q, state)
  local keepMs = finishedSets[state] and call('HGET', q.meta, 'keep:' .. state)
  return keepMs and math.floor(now - keepMs) + 0.5
end

-- They are the first of their set.
local function countExpired(q, state)
  local last = lastExpired(q, state)
  return last and call('ZCOUNT', q[finishedSets[state]], '-inf', last) or 0
end

-- 'dead', 'completed' or 'expired', if the job has finished.
local function finishedStateOf(q, id)
  for state, set in pairs(finishedSets) do
    local score = call('ZSCORE', q[set], id)
    if score then return tonumber(score) <= (lastExpired(q, state) or -1) and 'expired' or state end
  end
end
`;
