/** What callers do to one group. */
export const GROUP_ADMIN = /* lua */ `
function ops.setGroup(op, q)
  changeGroup(q, op.group, op.change)
end

-- Counts a slice of the group's unfinished jobs, or with op.dead of the queue's dead ones.
function ops.countGroup(op, q)
  local counts, state = { ready = 0, delayed = 0, running = 0, dead = 0 }, groupState(q, op.group)
  local from = op.offset + (op.dead and countExpired(q, 'dead') or 0)
  local ids = call('ZRANGE', op.dead and q.failed or groupKey(q, op.group), from, from + sliceSize() - 1)
  for _, id in ipairs(ids) do
    local found
    if op.dead then
      found = call('HGET', q[id], 'group') == op.group and 'dead'
    elseif tonumber(id) then
      found = call('ZSCORE', q[BLOCKED], id) and 'ready' or stateOf(q, id)
    end
    if counts[found] then counts[found] = counts[found] + 1 end
  end
  local heldUntil = (state.heldUntil or 0) > now and state.heldUntil or nil
  return { counts = counts, paused = state.paused, heldUntil = heldUntil, next = spend(ids) and op.offset + #ids or nil }
end

-- Removes a slice of the group's waiting jobs up to the id op.last, or else up to the newest. It goes from the back,
-- so that none comes to the front on the way.
function ops.purgeGroup(op, q)
  local last, removed = op.last or tonumber(call('GET', q.id) or 0), 0
  local ids = call('ZREVRANGEBYSCORE', groupKey(q, op.group), '+inf', ASLEEP, 'LIMIT', 0, sliceSize())
  if #ids == 0 then ids = call('ZREVRANGEBYSCORE', groupKey(q, op.group), last, '(0', 'LIMIT', 0, sliceSize()) end
  for _, id in ipairs(ids) do
    local state = stateOf(q, id)
    if state ~= 'running' and actions.remove(q, id, state) then removed = removed + 1 end
  end
  spend(ids)
  return { removed = removed, last = last }
end
`;
