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
import type { Quarantine } from '../consume/collected.js';
import { RedisDispatcher } from '../consume/dispatcher.js';
import type { RedisQueueContext } from '../consume/lease.js';
import { countGroup, purgeGroup, toWholeMs } from '../limits/group-admin.js';
import { infoOf, items, type JobDraft, type List, toJobDraft, toKeyName, toLookup } from '../protocol.js';
import type { ScriptClient } from '../script/client.js';
import type { Action, Added, Op, Scope } from '../script/operations.js';
import { QueueClient } from '../script/queue-client.js';
import type { Capacity } from './capacity.js';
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
  readonly turns: Quarantine;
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
    if (group === undefined) return this.call({ op: 'pause', paused });
    const change = paused ? { paused } : { paused, heldUntil: paused };
    return this.call({ op: 'setGroup', group: toKeyName(group), change });
  }

  setGroupLimits(group: string, limits: GroupLimits | undefined): Promise<void> {
    const change = { limits: limits !== undefined && toWholeMs(limits) };
    return this.call({ op: 'setGroup', group: toKeyName(group), change });
  }

  async cancel(message: MessageRef): Promise<boolean> {
    return (await this.actOnOne('remove', 'unfinished', message)) > 0;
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
    const payloads: string[] = [];
    const targets = new Map<string, RedisQueue>().set(this.name, this);
    const jobs = drafts.map((draft) => this.toJob(draft, payloads, targets));
    if (replyTo) jobs[0].replyTo = replyTo;
    const op: Op<'publish'> = { op: 'publish', queue: this.key, drafts: jobs, payloads };
    const queues = [...targets.values()];
    if (queues.some(({ settings }) => settings.maxSize !== Infinity))
      return this.shared.capacity.publishToQueues(op, drafts, queues);
    // A consumer here then asks for the message in the same round trip.
    if (drafts[0]?.dueAt === undefined) this.dispatcher.look();
    return this.client.call(op) as Promise<List<Added>>;
  }

  /** Moves its payload, and then those of its parts, to `payloads`. Notes the parts' queues in `targets`. */
  private toJob(draft: Draft, payloads: string[], targets: Map<string, RedisQueue>): JobDraft {
    payloads.push(draft.payload as string);
    const job: JobDraft = Object.assign(toJobDraft(draft), { data: undefined });
    if (!draft.parts) return job;
    const parts = draft.parts.map(({ queue, draft }) => {
      if (!targets.has(queue)) targets.set(queue, this.shared.queueOf(queue));
      return Object.assign(this.toJob(draft, payloads, targets), { queue: targets.get(queue)!.key });
    });
    const { deadLetter } = this.settings;
    return {
      ...job,
      parts,
      partsMayFail: draft.partsMayFail,
      deadLetter: deadLetter && toKeyName(deadLetter),
    };
  }

  /** Waits until what the call did to a message has reached all its parts. */
  private async withParts(call: Promise<number>): Promise<number> {
    const count = await call;
    await this.client.chores;
    return count;
  }

  /** Acts on one message, or on as many as are in the state now, so that it ends however many arrive. */
  private async act(action: Action, state: MessageState, message?: MessageRef): Promise<number> {
    if (message !== undefined) return this.actOnOne(action, state, message);
    return this.actOnMany(action, state, (await this.counts())[state]);
  }

  private async actOnOne(action: Action, state: Scope, message: MessageRef): Promise<number> {
    const lookup = toLookup(message);
    return lookup ? this.withParts(this.call({ op: 'act', action, state, ...lookup })) : 0;
  }

  private async actOnMany(action: Action, state: Scope, total: number): Promise<number> {
    let done = 0;
    while (done < total) {
      const count = await this.withParts(this.call({ op: 'act', action, state, limit: total - done }));
      if (count === 0) break;
      done += count;
    }
    return done;
  }
}
