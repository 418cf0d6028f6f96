// The calls that inspect and control a queue. MqService, the command, the dashboard and the guests' server
// all make them through `adminOf`, so each refuses what the others do.
import type { BackendQueue, Counts, ScheduleDraft, Storage } from '../backend/backend.js';
import * as check from '../common/check.js';
import type {
  GroupLimits,
  GroupOptions,
  MessageInfo,
  MessageRef,
  MessageState,
  QueueStats,
  ScheduleOptions,
} from '../types/queue.js';
import { checkKey, toMessageRef } from './publish-options.js';
import { checkGroupLimits } from './queue-options.js';
import { checkSchedule, checkScheduleName } from './schedule-options.js';

export const STATES: readonly MessageState[] = ['ready', 'delayed', 'running', 'dead', 'completed'];

/** A rule, which may give a checked copy to pass on in place of the value. */
type Reader = (value: unknown, path: string) => unknown;

const ref: Reader = (value) => toMessageRef(value as MessageRef);
const id = check.rule('a message id, which is a string', (value) => typeof value === 'string');
const optional =
  (read: Reader): Reader =>
  (value, path) =>
    value === undefined ? value : read(value, path);

const GROUP: [string, Reader] = ['group', optional(checkKey)];

const limits: Reader = (value, path) => {
  checkGroupLimits(value, path);
  const { concurrency, rateLimit } = value as GroupLimits;
  return { concurrency, rateLimit: rateLimit && { ...rateLimit } };
};

type NotAdmin = 'configure' | 'publish' | 'publishMany' | 'consume' | 'watch' | 'declareSchedule';
export type CallName = Exclude<keyof BackendQueue, NotAdmin | 'scan' | 'schedule'>;
type Calls = Pick<BackendQueue, CallName>;
type ParametersOf<Values> = { [I in keyof Values]-?: [name: string, read: Reader] };

/**
 * The parameters of each call, in the backend's order. Leaving one out fails to compile. The names of the
 * calls and of their parameters are part of the guests' protocol.
 */
const PARAMETERS: { [Name in CallName]: ParametersOf<Parameters<Calls[Name]>> } = {
  counts: [GROUP],
  get: [['id', ref]],
  setPaused: [['paused', check.boolean], GROUP],
  setGroupLimits: [
    ['group', checkKey],
    ['limits', optional(limits)],
  ],
  cancel: [['id', ref]],
  promote: [['id', optional(ref)]],
  purge: [GROUP],
  retryDead: [['id', optional(id)]],
  removeFinished: [
    ['state', check.oneOf('dead', 'completed')],
    ['id', optional(id)],
  ],
  unschedule: [['name', checkScheduleName]],
  schedules: [],
};

export interface Admin extends Calls {
  /** Gives what `keep` makes of each message, so that a caller who needs less never holds all the payloads. */
  list<T = MessageInfo>(
    state: MessageState,
    offset: number,
    limit: number,
    keep?: (message: MessageInfo) => T | Promise<T>,
  ): Promise<T[]>;
  schedule(name: string, options: ScheduleOptions): Promise<void>;
}

/** An object with what `make` gives for each call. */
export function forEachCall<T>(
  make: (name: CallName, parameters: [string, Reader][]) => T,
): Record<CallName, T> {
  const names = Object.keys(PARAMETERS) as CallName[];
  return Object.fromEntries(names.map((name) => [name, make(name, PARAMETERS[name])])) as Record<CallName, T>;
}

const checkGroupOptions = check.shape<GroupOptions>({ group: checkKey });

/** `{ group: undefined }` is refused, or a tenant that is missing would have the whole queue purged. */
export function groupOf(options: GroupOptions | undefined): string | undefined {
  if (options === undefined) return undefined;
  checkGroupOptions(options, 'options');
  if ('group' in options) checkKey(options.group, 'options.group');
  return options.group;
}

export function statsOf({ ready, delayed, running, dead, paused, heldUntil }: Counts): QueueStats {
  return { ready, delayed, running, dead, paused, ...(heldUntil && { heldUntil }) };
}

export function toScheduleDraft({ cron, timezone, data }: ScheduleOptions, storage: Storage): ScheduleDraft {
  return { cron, timezone, payload: storage.pack(data) };
}

export function adminOf(queue: BackendQueue, storage: Storage): Admin {
  const calls = forEachCall((name, parameters) => async (...given: unknown[]): Promise<never> => {
    const values = parameters.map(([path, read], i) => read(given[i], path) ?? given[i]);
    return (queue[name] as (...values: unknown[]) => Promise<never>)(...values);
  });
  return {
    ...calls,
    async list(state, offset, limit, keep = (message) => message as never) {
      check.oneOf(...STATES)(state, 'state');
      check.wholeNumber(offset, 'offset');
      check.wholeNumber(limit, 'limit');
      const kept: Awaited<ReturnType<typeof keep>>[] = [];
      await queue.scan(state, offset, limit, async (message) => kept.push(await keep(message)));
      return kept;
    },
    async schedule(name, options) {
      checkScheduleName(name);
      checkSchedule(options, 'schedule options');
      return queue.schedule(name, toScheduleDraft(options, storage));
    },
  };
}
