/**
 * A consumer removes finished jobs some time after they expire, and there may be no consumer. So it leaves its
 * `keepDeadMs` and `keepCompletedMs` with the queue, and every reader looks past what has expired.
 */
export const RETENTION = /* lua */ `
-- A parent can die of its parts on any instance, so the consumer's deadLetter is left here too.
function ops.retain(op, q)
  -- For a parent that dies of its parts, which no consumer settles.
  local maxDead = op.keep.dead == 0 and 0 or op.maxDead
  if maxDead then call('HSET', q.meta, 'max:dead', maxDead) else call('HDEL', q.meta, 'max:dead') end
  if op.deadLetter then call('HSET', q.meta, 'deadLetter', op.deadLetter) else call('HDEL', q.meta, 'deadLetter') end
  for state in pairs(finishedSets) do
    local keepMs = op.keep[state] or 0
    if keepMs > 0 then call('HSET', q.meta, 'keep:' .. state, keepMs) else call('HDEL', q.meta, 'keep:' .. state) end
  end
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
