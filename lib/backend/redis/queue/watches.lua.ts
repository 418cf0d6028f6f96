/** A watched job has the addresses of its watchers in the field `watchers`. Whoever changes it tells them. */
export const WATCH = /* lua */ `
-- Without a job, it has been removed. They have its data already, unless that is new.
local function tellWatchers(watchers, job, newData)
  local serials = {}
  for to, serial in string.gmatch(watchers, '(%x+)/(%d+)') do
    serials[to] = serials[to] or {}
    table.insert(serials[to], serial)
  end
  if job then job.watchers, job.data = nil, newData end
  for to, list in pairs(serials) do notify({ type = 'changed', serials = list, job = job }, to) end
end

local function changed(q, id, newData)
  local watchers = call('HGET', q[id], 'watchers')
  if watchers then tellWatchers(watchers, readJob(q, id, true), newData) end
end

function ops.watch(op, q)
  local job = ops.get(op, q)
  if not job or finishedSets[job.state] then return job end
  call('HSET', q[job.id], 'watchers', (job.watchers or '') .. op.address .. ' ')
  job.watchers = nil
  return job
end

function ops.unwatch(op, q)
  local watchers = call('HGET', q[op.id], 'watchers')
  if not watchers then return end
  local rest = string.gsub(watchers, op.address .. ' ', '')
  if rest == '' then call('HDEL', q[op.id], 'watchers') else call('HSET', q[op.id], 'watchers', rest) end
end
`;
