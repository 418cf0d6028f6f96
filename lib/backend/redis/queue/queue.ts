import type { Cancel } from '../../../common/runtime/time.js';
import type {
  GroupLimits,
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
  PAGE,
  type QueueSettings,
  type ScheduleDraft,
  type Visit,
  type Watcher,
  type Worker,
} from '../../backend.js';
import type { Turns } from '../consume/collected.js';
import { RedisDispatcher } from '../consume/dispatcher.js';
import type { RedisQueueContext } from '../consume/lease.js';
import { countGroup, purgeGroup, setGroupLimits, setGroupPaused } from '../limits/group-admin.js';
import { infoOf, items, type List, toJobDraft, toKeyName, toLookup } from '../protocol.js';
import type { ScriptClient } from '../script/client.js';
import type { Action, Added, Bound, Op } from '../script/operations.js';
import { QueueClient } from '../script/queue-client.js';
import { boundOf, type Capacity, orRefuse } from './capacity.js';
import type { Requests } from './requests.js';
import { RedisSchedules } from './schedules.js';
import type { Watches } from './watches.js';

/** More than any queue holds, and still a whole number to Redis. */
const MAX_INDEX = 2 ** 40;

/** What all the queues of an instance use. */
export interface Shared {
  readonly requests: Requests;
  readonly watches: Watches;
  readonly capacity: Capacity;
  readonly turns: Turns;
  readonly queueOf: (name: string) => RedisQueue;
}

function resultsOf(answer: List<Added>): PublishResult[] {
  return items(answer).map((id) =>
    typeof id === 'string' ? { id, duplicate: false } : { id: id.duplicateOf, duplicate: true },
  );
}

/** One BullMQ queue. Each method is an operation of the script, whose Lua says what it does. */
export class RedisQueue extends QueueClient implements BackendQueue, RedisQueueContext {
  settings = DEFAULT_SETTINGS;
  readonly cron: RedisSchedules;
  readonly dispatcher: RedisDispatcher;

  constructor(
    name: string,
    client: ScriptClient,
    private readonly shared: Shared,
  ) {
    super(name, client);
    this.cron = new RedisSchedules(this);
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

  publish(draft: Draft): Promise<PublishResult> {
    const { reply } = draft;
    const added = reply
      ? this.shared.requests.send(reply, (replyTo) => this.add([draft], replyTo))
      : this.add([draft]);
    return added.then((answer) => resultsOf(answer)[0]);
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    return this.add(drafts).then(resultsOf);
  }

  consume(worker: Worker): () => Promise<void> {
    return this.dispatcher.consume(worker);
  }

  async counts(group?: string): Promise<Counts> {
    const counts = await this.call({ op: 'count' });
    return group === undefined ? counts : countGroup(this, group, counts);
  }

  async get(message: MessageRef): Promise<MessageInfo | undefined> {
    const lookup = toLookup(message);
    const job = lookup && (await this.call({ op: 'get', ...lookup }));
    return job && infoOf(this.name, job);
  }

  watch(message: MessageRef, watcher: Watcher): Cancel {
    return this.shared.watches.add(this, message, watcher);
  }

  async scan(state: MessageState, offset: number, limit: number, visit: Visit): Promise<void> {
    for (let left = limit; left > 0 && offset < MAX_INDEX;) {
      const asked = { state, offset, limit: Math.min(left, PAGE.messages), bytes: PAGE.bytes };
      const page = await this.call({ op: 'list', ...asked });
      const ids = items(page.ids);
      for (const info of await Promise.all(ids.map((id) => this.get(id)))) {
        if (info?.state === state) await visit(info);
      }
      offset += ids.length;
      left = page.more ? left - ids.length : 0;
    }
  }

  setPaused(paused: boolean, group?: string): Promise<void> {
    return group === undefined ? this.call({ op: 'pause', paused }) : setGroupPaused(this, group, paused);
  }

  setGroupLimits(group: string, limits: GroupLimits | undefined): Promise<void> {
    return setGroupLimits(this, group, limits);
  }

  async cancel(message: MessageRef): Promise<boolean> {
    const lookup = toLookup(message);
    return lookup ? this.withParts(this.call({ op: 'cancel', ...lookup })) : false;
  }

  async promote(message: MessageRef | undefined): Promise<number> {
    const count = await this.act('promote', 'delayed', message);
    if (message === undefined) await this.call({ op: 'endHold' });
    return count;
  }

  async purge(group?: string): Promise<number> {
    if (group !== undefined) return purgeGroup(this, group);
    let counts = await this.call({ op: 'count', parents: true });
    // Parents go first, or the removal of their parts would end them.
    const parents = await this.actOnMany('remove', 'parents', counts.parents ?? 0);
    if (parents > 0) counts = await this.call({ op: 'count' });
    // These go next, or removing the first of a group would start the next.
    const blocked = await this.actOnMany('remove', 'blocked', counts.blocked);
    const [delayed, ready] = await Promise.all([
      this.actOnMany('remove', 'delayed', counts.delayed),
      this.actOnMany('remove', 'ready', counts.ready - blocked),
    ]);
    return parents + blocked + delayed + ready;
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

  private add(drafts: readonly Draft[], replyTo?: string): Promise<List<Added>> {
    const op: Op<'publish'> = {
      op: 'publish',
      queue: this.key,
      drafts: drafts.map((draft) => Object.assign(toJobDraft(draft), { data: undefined, replyTo })),
      payloads: drafts.map(({ payload }) => payload as string),
    };
    if (drafts.some(({ parts }) => parts)) this.addParts(op, drafts);
    if (this.settings.maxSize !== Infinity || op.partBounds) return this.addWithinBound(op, drafts);
    // A consumer here then asks for the message in the same round trip.
    if (drafts[0]?.dueAt === undefined) this.dispatcher.look();
    return this.client.call(op) as Promise<List<Added>>;
  }

  /** The payloads of a message's parts follow its own. */
  private addParts(op: Op<'publish'>, drafts: readonly Draft[]): void {
    const payloads: string[] = (op.payloads = []);
    const bounds = new Map<string, Bound>();
    const keys = new Map<string, string>();
    const { deadLetter } = this.settings;
    for (const [i, { payload, parts, partsMayFail }] of drafts.entries()) {
      payloads.push(payload as string);
      op.drafts[i].partsMayFail = partsMayFail;
      op.drafts[i].deadLetter = deadLetter && toKeyName(deadLetter);
      op.drafts[i].parts = parts?.map(({ queue, draft }) => {
        if (!keys.has(queue)) {
          const { key, settings } = this.shared.queueOf(queue);
          keys.set(queue, key);
          if (settings.maxSize !== Infinity) bounds.set(key, boundOf(settings));
        }
        payloads.push(draft.payload as string);
        return Object.assign(toJobDraft(draft), { data: undefined, queue: keys.get(queue) });
      });
    }
    if (bounds.size > 0) op.partBounds = Object.fromEntries(bounds);
  }

  private addWithinBound(op: Op<'publish'>, drafts: readonly Draft[]): Promise<List<Added>> {
    const bound = boundOf(this.settings);
    const waits = [bound, ...Object.values(op.partBounds ?? {})].some(({ wait }) => wait);
    if (waits) return this.shared.capacity.publishToQueue(op, drafts, () => this.settings);
    return this.client.call<'publish'>({ ...op, bound }).then(orRefuse<'publish'>);
  }

  /** Waits until what the call did to a message has reached all its parts. */
  private async withParts<T>(call: Promise<T>): Promise<T> {
    const answer = await call;
    await this.client.chores;
    return answer;
  }

  /** Acts on one message, or on as many as are in the state now, so that it ends however many arrive. */
  private async act(action: Action, state: MessageState, message?: MessageRef): Promise<number> {
    if (message === undefined) return this.actOnMany(action, state, (await this.counts())[state]);
    const lookup = toLookup(message);
    return lookup ? this.withParts(this.call({ op: 'act', action, state, ...lookup })) : 0;
  }

  private async actOnMany(
    action: Action,
    state: MessageState | 'blocked' | 'parents',
    total: number,
  ): Promise<number> {
    let done = 0;
    while (done < total) {
      const count = await this.withParts(this.call({ op: 'act', action, state, limit: total - done }));
      if (count === 0) break;
      done += count;
    }
    return done;
  }
}
