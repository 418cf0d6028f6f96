/**
 * What makes the script work a set at a time. Its code is written for one job, but adds to and removes from a
 * queue's sets with `later`, which gathers the members for one command. That command runs before the next `call`
 * on its key, or else when the run of like operations ends. So no step can tell that it waited.
 */
export const WRITES = /* lua */ `
-- Lua cannot unpack many more than this.
local MAX_ARGUMENTS = 4000
local rawCall, gathered = redis.call, {}

-- LREM takes one member. But they mostly leave a list in the order in which they came, and then one LTRIM does it.
local function removeFromList(command)
  local key, count = command[2], #command - 2
  local tail = count > 2 and rawCall('LRANGE', key, -count, '-1') or {}
  local same = 0
  while same < #tail and tail[#tail - same] == command[3 + same] do same = same + 1 end
  if same > 0 then rawCall('LTRIM', key, '0', -same - 1) end
  for i = 3 + same, #command do rawCall('LREM', key, '-1', command[i]) end
end

local function flush(key)
  local command = gathered[key]
  gathered[key] = nil
  if command[1] == 'LREM' then removeFromList(command) else rawCall(unpack(command)) end
end

local function flushAll()
  for key in pairs(gathered) do flush(key) end
end

local function call(name, key, ...)
  if gathered[key] then flush(key) end
  return rawCall(name, key, ...)
end

-- Without a key, the members are keys themselves, and a 'call' on one of those does not wait for the command.
local function later(name, key, member, second)
  local under = key or name
  local command = gathered[under]
  if command and (command[1] ~= name or #command > MAX_ARGUMENTS) then command = flush(under) end
  if not command then
    command = { name, key }
    gathered[under] = command
  end
  local length = #command
  command[length + 1] = member
  command[length + 2] = second
end

-- Work that can be cut anywhere shares one allowance, so that no call holds Redis up for long. Each operation
-- gets a little even so.
local allowance = 1000

local function sliceSize()
  return math.max(allowance, 20)
end

-- Counts a slice that has been read. Tells whether it was full, so that more may follow.
local function spend(slice)
  local full = #slice >= sliceSize()
  allowance = allowance - #slice
  return full
end
`;
