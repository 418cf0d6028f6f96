/** Moving a waiting job between the delayed, the blocked and the ready. */
export const STATES = /* lua */ `
local promoteDue
local promoted = {}

-- Call before a group changes. Whether a job was due by then decides its turn, and no consumer may have looked.
local function catchUp(q)
  if not promoted[q] then promoteDue(q) end
end

-- For a job that is in none of those sets.
local function enqueue(q, id, job, dueAt)
  local group, delayed, pinned = job.group, dueAt and dueAt > now, isPinned(q, job)
  if group then
    catchUp(q)
    joinGroup(q, id, job, delayed or pinned)
  end
  if delayed then
    later('ZADD', q.delayed, dueAt * DELAY_SCALE + #id, id)
    wake(q)
  elseif pinned or group and frontOf(q, group) ~= id then
    block(q, id)
  else
    makeReady(q, id, job)
  end
end

-- The same, for a job that has been stored before, and so may come before others of its group.
local function requeue(q, id, dueAt)
  local job = readPlace(q, id)
  if not job.priority then return end
  enqueue(q, id, job, dueAt)
  if job.group then reviewGroup(q, job.group) end
end

local function fallDue(q, id)
  later('ZREM', q.delayed, id)
  local job = readPlace(q, id)
  local reopened = reopenedAt(q, job.group)
  if reopened and tonumber(call('HGET', q[id], 'readyAt') or 0) < reopened then
    -- It fell due while its group had to wait, so it goes on with that group, at the next take.
    joinGroup(q, id, job, isPinned(q, job))
    block(q, id)
  elseif job.priority then
    enqueue(q, id, job)
    if job.group then reviewGroup(q, job.group) end
  end
end

-- Sets fields of a group's state. 'false' takes one back.
local function changeGroup(q, group, change)
  catchUp(q)
  local state = groupState(q, group)
  for name, value in pairs(change) do state[name] = value or nil end
  if next(state) then
    raiseFormat(3)
    register(q)
  end
  saveGroup(q, group)
  reviewGroup(q, group)
end

local function leaveGroup(q, group, member)
  catchUp(q)
  return call('ZREM', groupKey(q, group), member) == 1
end

-- Gives a running job the last turn at the lowest priority that is ready, and the last place in a parallel group.
local function sendBehind(q, id, group)
  catchUp(q)
  local turn, last = nextId(q), call('ZRANGE', q.prioritized, '-1', '-1', 'WITHSCORES')[2]
  local rank = math.max(call('HGET', q[id], 'priority'), math.floor((last or 0) / 2 ^ 32))
  call('HSET', q[id], 'turn', turn, 'rank', rank)
  if group and isParallel(q, group) then call('HSET', q[id], 'behind', turn) end
end

-- Takes a waiting job out of its set.
local function dequeue(q, id)
  for _, set in ipairs({ q.prioritized, q[BLOCKED], q.delayed }) do
    if call('ZREM', set, id) == 1 then return end
  end
  call('LREM', q.wait, 1, id)
end

-- Makes the jobs ready that are due, and those that BullMQ has recovered from a crash. Tells whether any are left,
-- and otherwise when the next is due. The jobs that schedules have stored ahead stay where they are.
function promoteDue(q, consuming)
  promoted[q] = true
  if consuming then
    local recovered = call('LRANGE', q.wait, 0, sliceSize() - 1)
    if #recovered > 0 then call('LTRIM', q.wait, #recovered, -1) end
    for _, id in ipairs(recovered) do requeue(q, id) end
    if spend(recovered) then return true end
  end
  local staying = 0
  while true do
    local score = tonumber(call('ZRANGE', q.delayed, staying, staying, 'WITHSCORES')[2])
    if not score or score >= AWAITING then return false end
    if score > lastDue then return false, math.floor(score / DELAY_SCALE) end
    local limit, before = staying > 0 and 1000 or sliceSize(), staying
    local due = call('ZRANGEBYSCORE', q.delayed, '-inf', lastDue, 'LIMIT', staying, limit)
    for _, id in ipairs(due) do
      if isUpcoming(q, id) then staying = staying + 1 else fallDue(q, id) end
    end
    if spend(due) and staying - before < #due then return true end
    -- Many schedules can be due at once. If they account for all that is due, the rest needs no look.
    if staying >= 1000 then
      local all = call('ZCOUNT', q.delayed, '-inf', lastDue)
      if all <= call('ZCOUNT', q['repeat'], '-inf', now) then staying = all end
    end
  end
end
`;
