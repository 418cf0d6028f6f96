// Two jobs are left to BullMQ's own Lua scripts: storing schedules, and finding the jobs of silent instances. Each
// script becomes a function of ours, unchanged, so that it runs atomically with our own steps.
//
// bullmq is only a development dependency. The build runs this module and replaces it with the values of its
// exports, so they must be plain data. To call another script, add it to KEYS.

// @ts-expect-error -- only the ES modules of BullMQ have types, and Node cannot load those.
import scripts from 'bullmq/dist/cjs/scripts/index.js';

type Scripts = Partial<Record<string, { content: string; keys: number }>>;

/** The KEYS of each script, as suffixes of the queue's keys. `$job` is given by the caller. */
const KEYS = {
  moveStalledJobsToWait: 'stalled wait active stalled-check meta paused marker events repeat',
  addJobScheduler: 'repeat delayed wait paused meta prioritized marker id events pc active',
  updateJobScheduler: 'repeat delayed wait paused meta prioritized marker id events pc $job active',
  removeJobScheduler: 'repeat delayed events',
};

function toFunction([name, list]: [string, string]): string {
  const keys = list.split(' ').map((key) => (key.startsWith('$') ? key.slice(1) : `q['${key}']`));
  const script = (scripts as Scripts)[name];
  if (!script) throw new Error(`BullMQ has no script ${name}.`);
  if (script.keys !== keys.length) {
    throw new Error(`BullMQ's script ${name} takes ${script.keys} keys, but KEYS gives it ${keys.length}.`);
  }
  return `function bull.${name}(q, ARGV, job)\nmarker = q.marker\nlocal KEYS = { ${keys.join()} }\n${script.content}\nend`;
}

/** Lua that defines `bull.<script>(queue, ARGV, job)`. */
export const BULL_FUNCTIONS = /* lua */ `
local bull = {}
do
  -- Their arguments come as tables, not as MessagePack.
  local cmsgpack = { unpack = function(value) return value end }
  -- Nothing reads their stream of events, which would keep traces of finished messages.
  -- Nor does anything read the marker that wakes BullMQ's workers, since a notice wakes ours.
  local marker
  local redis = { pcall = redis.pcall, call = function(command, key, ...)
    if command == 'XADD' or command == 'XTRIM' or key == marker then return end
    return call(command, key, ...)
  end }
  ${Object.entries(KEYS).map(toFunction).join('\n')}
end`;
