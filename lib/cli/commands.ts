import { show } from '../common/describe.js';
import type { Engine } from '../engine/engine.js';
import { type Admin, statsOf } from '../queue/admin.js';
import type { MessageState, QueueInfo, QueueStats } from '../types/queue.js';
import type { CommandName, Options } from './arguments.js';
import {
  brief,
  duration,
  messageLines,
  messageRow,
  messageTable,
  type Output,
  table,
  time,
} from './output.js';
import { publishLines } from './publish-lines.js';

type Command = (engine: Engine, args: string[], options: Options) => Promise<Output>;
/** Of a queue, or of one of its groups. */
type Stats = QueueStats & Pick<QueueInfo, 'name'> & Partial<QueueInfo>;

function queueOf({ queues }: Engine, name: string): Admin {
  queues.declare(name);
  return queues.admin(name);
}

function noMessage(queue: string, id: string, kind = ''): string {
  return `Queue ${show(queue)} has no ${kind}message ${show(id)}.`;
}

/** For a call that acts on one message or on all. */
function counted(count: number, verb: string, kind: string, [queue, id]: string[]): Output {
  if (count === 0 && id !== undefined)
    return { value: 0, lines: [], failure: noMessage(queue, id, `${kind} `) };
  return { value: count, lines: [`${verb} ${count} message(s).`] };
}

const COUNT_HEADS = ['QUEUE', 'READY', 'DELAYED', 'RUNNING', 'DEAD'];

function countCells({ name, ready, delayed, running, dead }: Stats): (string | number)[] {
  return [name, ready, delayed, running, dead];
}

function notesOn({ paused, heldUntil, stuck, declared = true }: Stats): string {
  const held = heldUntil && `held until ${time(heldUntil)}`;
  return [paused && 'paused', held, stuck && `${stuck} stuck`, !declared && 'not declared']
    .filter(Boolean)
    .join(', ');
}

async function groupStatus(engine: Engine, group: string): Promise<Output> {
  const value: Stats[] = [];
  for (const { name } of await engine.status.queueInfos())
    value.push({ name, ...statsOf(await queueOf(engine, name).counts(group)) });
  const rows = value.map((stats) => [...countCells(stats), notesOn(stats)]);
  return { value, lines: table([...COUNT_HEADS, ''], rows) };
}

async function status(engine: Engine, _: string[], { group }: Options): Promise<Output> {
  if (group !== undefined) return groupStatus(engine, group);
  const queues = await engine.status.queueInfos();
  const rows = queues.map((info) => [
    ...countCells(info),
    info.ready > 0 ? duration(info.oldestReadyMs) : '',
    notesOn(info),
  ]);
  const schedules: string[][] = [];
  for (const { name: queue } of queues) {
    for (const { name, cron, timezone = '', nextAt, data } of await queueOf(engine, queue).schedules()) {
      const shown = data === undefined ? '' : brief(data);
      schedules.push([queue, name, `${cron} ${timezone}`, time(nextAt), shown]);
    }
  }
  const lines = table([...COUNT_HEADS, 'OLDEST READY', ''], rows);
  if (schedules.length > 0)
    lines.push('', ...table(['QUEUE', 'SCHEDULE', 'CRON', 'NEXT', 'DATA'], schedules));
  return { value: queues, lines: queues.length > 0 ? lines : ['There are no queues.'] };
}

async function list(engine: Engine, [name, given]: string[], options: Options): Promise<Output> {
  const [queue, state] = [queueOf(engine, name), given as MessageState];
  const [offset, limit] = [Number(options.offset ?? 0), Number(options.limit ?? 100)];
  const value = options.json ? await queue.list(state, offset, limit) : [];
  const rows = options.json ? [] : await queue.list(state, offset, limit, messageRow);
  const next = offset + value.length + rows.length;
  const total = (await queue.counts())[state];
  const none =
    total === 0 ? `No ${state} messages.` : `This page has none of the ${total} ${state} message(s).`;
  const more = `${total - next} more ${state} message(s) follow. Go on with --offset ${next}, or raise --limit.`;
  return {
    value,
    lines: rows.length > 0 ? messageTable(rows) : [none],
    note: next < total ? more : undefined,
  };
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error('The payload is not JSON. Text needs double quotes, inside the quotes for the shell.', {
      cause: error,
    });
  }
}

function setPaused(paused: boolean): Command {
  return async (engine, [queue], { group }) => {
    await queueOf(engine, queue).setPaused(paused, group);
    const what = `${group === undefined ? '' : `group ${show(group)} of `}queue ${show(queue)}`;
    return { value: undefined, lines: [`${paused ? 'Paused' : 'Resumed'} ${what}.`] };
  };
}

export const COMMANDS: Record<Exclude<CommandName, 'move'>, Command> = {
  status,
  list,
  async show(engine, [queue, id]) {
    const message = await queueOf(engine, queue).get(id);
    if (!message) throw new Error(noMessage(queue, id));
    return { value: message, lines: messageLines(message) };
  },
  async publish(engine, [queue, json]) {
    queueOf(engine, queue);
    if (json === '-') {
      const results = await publishLines(process.stdin, (items) =>
        engine.publisher.publishMany(queue, items),
      );
      return { value: results, lines: [`Published ${results.length} message(s).`] };
    }
    const result = await engine.publisher.publish(queue, parseJson(json), undefined);
    return { value: result, lines: [`Published message ${result.id}.`] };
  },
  retry: async (engine, args) =>
    counted(await queueOf(engine, args[0]).retryDead(args[1]), 'Retried', 'dead', args),
  promote: async (engine, args) =>
    counted(await queueOf(engine, args[0]).promote(args[1]), 'Promoted', 'delayed', args),
  async remove(engine, [name, id]) {
    const queue = queueOf(engine, name);
    const value =
      (await queue.cancel(id)) ||
      (await queue.removeFinished('dead', id)) ||
      (await queue.removeFinished('completed', id));
    if (!value) throw new Error(noMessage(name, id));
    return { value, lines: [`Removed message ${id}.`] };
  },
  pause: setPaused(true),
  resume: setPaused(false),
  purge: async (engine, args, { group }) =>
    counted(await queueOf(engine, args[0]).purge(group), 'Purged', 'waiting', args),
  'remove-dead': async (engine, args) =>
    counted(await queueOf(engine, args[0]).removeFinished('dead', undefined), 'Removed', 'dead', args),
  async 'remove-queue'(engine, [queue]) {
    await engine.queues.remove(queue);
    return { value: undefined, lines: [`Removed queue ${show(queue)}.`] };
  },
};
