import type { Cancel } from '../../../common/runtime/time.js';
import type {
  MessageInfo,
  MessageRef,
  MessageState,
  PublishResult,
  ScheduleInfo,
} from '../../../types/queue.js';
import {
  type BackendQueue,
  type Counts,
  DEFAULT_SETTINGS,
  type Draft,
  type QueueSettings,
  type ScheduleDraft,
  type Watcher,
  type Worker,
} from '../../backend.js';
import type { Turns } from '../consume/collected.js';
import { RedisDispatcher } from '../consume/dispatcher.js';
import type { RedisQueueContext } from '../consume/lease.js';
import { flipPriority, type Found, items, type List, toInfo, toKeyName, toLookup } from '../protocol.js';
import type { ScriptClient } from '../script/client.js';
import { boundOf, type Capacity, type Full, refuseFull } from './capacity.js';
import type { Requests } from './requests.js';
import { RedisSchedules } from './schedules.js';
import type { Watches } from './watches.js';

/** How many messages a bulk operation changes at a time. */
const SLICE = 1000;
/** More than any queue holds, and still a whole number to Redis. */
const MAX_INDEX = 2 ** 40;

type Action = 'remove' | 'revive' | 'promote';
type Published = PublishResult[] | Partial<Full>;

/** What all the queues of an instance use. */
export interface Shared {
  readonly requests: Requests;
  readonly watches: Watches;
  readonly capacity: Capacity;
  readonly turns: Turns;
}

/** A draft as the script reads it. */
export function toWire(draft: Draft, replyTo?: string): object {
  const { headers, topic, dedupeKey, group } = draft;
  return {
    data: draft.payload,
    meta: headers === undefined && topic === undefined ? undefined : JSON.stringify({ headers, topic }),
    priority: flipPriority(draft.priority ?? 0),
    dueAt: draft.dueAt,
    key: dedupeKey && toKeyName(dedupeKey),
    latest: draft.latest || undefined,
    dedupeMs: draft.dedupeMs ? Math.ceil(Math.min(draft.dedupeMs, Number.MAX_SAFE_INTEGER)) : undefined,
    maxAttempts: draft.attempts?.toString(),
    group: group && toKeyName(group),
    replyTo,
  };
}

/** One BullMQ queue. Each method is an operation of the script, whose Lua says what it does. */
export class RedisQueue implements BackendQueue, RedisQueueContext {
  settings = DEFAULT_SETTINGS;
  readonly key: string;
  readonly cron: RedisSchedules;
  readonly dispatcher: RedisDispatcher;

  constructor(
    readonly name: string,
    readonly client: ScriptClient,
    readonly leaseMs: number,
    private readonly shared: Shared,
  ) {
    this.key = toKeyName(name);
    this.cron = new RedisSchedules(client, this);
    this.dispatcher = new RedisDispatcher(this, shared.turns);
  }

  get declared(): boolean {
    return this.settings !== DEFAULT_SETTINGS;
  }

  stopped(): void {
    this.dispatcher.requeueCollected();
  }

  configure(settings: QueueSettings): void {
    this.settings = settings;
    this.dispatcher.update();
  }

  async publish(draft: Draft): Promise<PublishResult> {
    const { reply } = draft;
    const results = reply
      ? this.shared.requests.send(reply, (replyTo) => this.add([draft], replyTo))
      : this.add([draft]);
    return (await results)[0];
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    return this.add(drafts);
  }

  consume(worker: Worker): () => Promise<void> {
    return this.dispatcher.consume(worker);
  }

  async counts(): Promise<Counts> {
    const { ready, delayed, running, dead, completed, paused } = await this.call<Counts>('count');
    return { ready, delayed, running, dead, completed, paused };
  }

  async get(message: MessageRef): Promise<MessageInfo | undefined> {
    const job = await this.callOn<Found>(message, 'get');
    return job && toInfo(this.name, job);
  }

  watch(message: MessageRef, watcher: Watcher): Cancel {
    return this.shared.watches.add(this, message, watcher);
  }

  async list(state: MessageState, offset: number, limit: number): Promise<MessageInfo[]> {
    const page = { state, offset: Math.min(offset, MAX_INDEX), limit: Math.min(limit, MAX_INDEX) };
    const ids = limit === 0 ? [] : items(await this.call<List<string>>('list', page));
    const infos = await Promise.all(ids.map((id) => this.get(id)));
    return infos.filter((info): info is MessageInfo => info?.state === state);
  }

  setPaused(paused: boolean): Promise<void> {
    return this.call('pause', { paused });
  }

  async cancel(message: MessageRef): Promise<boolean> {
    return (await this.callOn<boolean>(message, 'cancel', { leaseMs: this.leaseMs })) ?? false;
  }

  async promote(message: MessageRef | undefined): Promise<number> {
    const count = await this.act('promote', 'delayed', message);
    if (message === undefined) await this.call('endTimedPause');
    return count;
  }

  async purge(): Promise<number> {
    const counts = await this.call<Counts & { blocked: number }>('count');
    // These go first, or removing the first of a group would start the next.
    const blocked = await this.actOnMany('remove', 'blocked', counts.blocked);
    const [delayed, ready] = await Promise.all([
      this.actOnMany('remove', 'delayed', counts.delayed),
      this.actOnMany('remove', 'ready', counts.ready - blocked),
    ]);
    return blocked + delayed + ready;
  }

  retryDead(id: string | undefined): Promise<number> {
    return this.act('revive', 'dead', id);
  }

  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number> {
    return this.act('remove', state, id);
  }

  schedule(name: string, draft: ScheduleDraft): Promise<void> {
    return this.cron.set(name, draft);
  }

  unschedule(name: string): Promise<boolean> {
    return this.cron.delete(name);
  }

  declareSchedule(draft: ScheduleDraft | undefined): Promise<void> {
    return this.cron.declare(draft);
  }

  schedules(): Promise<ScheduleInfo[]> {
    return this.cron.list();
  }

  private call<T = void>(op: string, fields?: object): Promise<T> {
    return this.client.call({ op, queue: this.key, ...fields });
  }

  private async callOn<T>(message: MessageRef, op: string, fields?: object): Promise<T | undefined> {
    const lookup = toLookup(message);
    return lookup && this.call<T>(op, { ...fields, ...lookup });
  }

  private async add(drafts: readonly Draft[], replyTo?: string): Promise<PublishResult[]> {
    const bound = boundOf(this.settings);
    const op = {
      op: 'publish',
      queue: this.key,
      drafts: drafts.map((draft) => toWire(draft, replyTo)),
      bound,
    };
    const answer = await (bound.wait
      ? this.shared.capacity.publishToQueue<Published>(op, drafts, () => this.settings)
      : this.client.call<Published>(op));
    if (Array.isArray(answer)) return answer;
    return answer.full ? refuseFull(answer as Full) : [];
  }

  /** Acts on one message, or on as many as are in the state now, so that it ends however many arrive. */
  private async act(action: Action, state: MessageState, message?: MessageRef): Promise<number> {
    if (message !== undefined) return (await this.callOn<number>(message, 'act', { action, state })) ?? 0;
    return this.actOnMany(action, state, (await this.counts())[state]);
  }

  private async actOnMany(action: Action, state: MessageState | 'blocked', total: number): Promise<number> {
    let done = 0;
    while (done < total) {
      const count = await this.call<number>('act', { action, state, limit: Math.min(SLICE, total - done) });
      if (count === 0) break;
      done += count;
    }
    return done;
  }
}
