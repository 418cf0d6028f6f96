/** A job's finished steps: their names in order, and their results by name. Its field `steps` has their size. */
export const STEPS = /* lua */ `
local steps = {}

function steps.names(q, id)
  return call('LRANGE', q[id] .. ':steps', 0, -1)
end

function steps.results(q, id)
  return call('HGETALL', q[id] .. ':results')
end

function steps.add(q, id, name, result)
  if call('HSETNX', q[id] .. ':results', name, result) == 0 then return end
  raiseFormat(3)
  call('RPUSH', q[id] .. ':steps', name)
  call('HINCRBY', q[id], 'steps', #name + #result)
end

function steps.clear(q, id)
  if call('HDEL', q[id], 'steps') == 1 then call('UNLINK', q[id] .. ':steps', q[id] .. ':results') end
end

-- Renews the one lease, and answers as that does. What a run does with data that has been replaced is not kept.
function ops.step(op, q)
  local losses, id = ops.renew(op, q), op.leases[1].id
  if not losses[1] and call('HEXISTS', q[id], 'rerunAt') == 0 then steps.add(q, id, op.name, payloadOf(op, 1)) end
  return losses
end
`;
