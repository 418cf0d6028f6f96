import { isDeepStrictEqual } from 'node:util';
import { ClosedError } from '../../common/errors.js';
import type { Cancel } from '../../common/runtime/time.js';
import type {
  GroupLimits,
  MessageInfo,
  MessageRef,
  MessageState,
  PublishResult,
  ScheduleInfo,
} from '../../types/queue.js';
import {
  type BackendQueue,
  type Counts,
  DECLARED_SCHEDULE,
  DEFAULT_SETTINGS,
  type Draft,
  type Host,
  Phase,
  type QueueSettings,
  type ScheduleDraft,
  type Visit,
  type Watcher,
  type Worker,
} from '../backend.js';
import { hasConsumerError, removedWhileWaitingError } from '../errors.js';
import { Backlog } from './backlog.js';
import type { Tickable } from './committer.js';
import type { Families } from './controls/families.js';
import { GroupSettings } from './controls/group-settings.js';
import { Pauses } from './controls/pauses.js';
import type { Quarantine } from './controls/quarantine.js';
import { Rates } from './controls/rates.js';
import { Schedules } from './controls/schedules.js';
import { Throttle } from './controls/throttle.js';
import { Watchers } from './controls/watchers.js';
import { LocalDispatcher } from './dispatcher.js';
import { type Entry, State } from './entry.js';
import { countsOf, countsOfGroup, inspect, scan, STATES_OF } from './inspect.js';
import type { LocalStorage } from './local-storage.js';
import { STORED, WAITING } from './state-lists.js';
import type { Store } from './store.js';
import { Timers } from './timers.js';

/** How many messages a bulk operation changes in one commit. */
const SLICE = 2000;

/** One queue of the memory and file backends. It composes the pieces that do the work, which meet through it. */
export class LocalQueue implements BackendQueue, Tickable {
  settings = DEFAULT_SETTINGS;
  awake = false;
  readonly host: Host = this.storage.host;
  readonly store: Store = this.storage.store;
  readonly families: Families = this.storage.families;
  readonly quarantine: Quarantine = this.storage.quarantine;
  /** Asks for a tick at the start of the next commit. */
  readonly wake = (): void => this.store.committer.wake(this);
  readonly backlog = new Backlog(this);
  readonly throttle = new Throttle(this);
  readonly groupSettings = new GroupSettings(this);
  readonly rates = new Rates(this);
  readonly pauses = new Pauses(this.backlog);
  readonly watchers = new Watchers(this);
  readonly cron = new Schedules(this);
  private readonly dispatcher = new LocalDispatcher(this);
  private readonly timers = new Timers(this);
  /** While one is under way nothing starts, or a purge would run part of what it was asked to remove. */
  private bulkOperations = 0;

  constructor(
    readonly name: string,
    readonly storage: LocalStorage,
  ) {}

  /** Takes in what the log recovered, in order of id. */
  restore(entries: readonly Entry[]): void {
    for (const entry of entries) this.backlog.restore(entry);
    for (const control of [this.backlog.steps, this.groupSettings, this.rates, this.cron]) control.restore();
    this.backlog.groups.advanceAll();
  }

  get declared(): boolean {
    return this.settings !== DEFAULT_SETTINGS;
  }

  /** A passive queue fires no schedule and expires nothing: it is a guest's, or is not declared. */
  get passive(): boolean {
    return !this.declared || this.host.guest;
  }

  /** Whether a handler will take what is ready, sooner or later. */
  get served(): boolean {
    return this.dispatcher.consuming && !this.pauses.paused;
  }

  /** Whether nothing is left to remember it by. */
  get unused(): boolean {
    return !this.declared && this.backlog.lists.total(STORED) === 0;
  }

  /** Whether a handler call or a bulk operation is under way. */
  get busy(): boolean {
    return this.dispatcher.slots.used > 0 || this.bulkOperations > 0;
  }

  /** Runs at the start of a commit, so that what it publishes and starts is stored in the same write. */
  tick(): void {
    this.timers.tick(this.dispatcher.consuming);
    this.storage.capacity.advance(this);
    this.dispatcher.fill(this.bulkOperations > 0 || this.pauses.stopped || this.timers.behind);
  }

  phaseChanged(): void {
    if (this.host.phase === Phase.Draining) this.dispatcher.excuseAll();
    if (this.host.phase === Phase.Stopped) this.dispatcher.abortAll();
    this.wake();
  }

  configure(settings: QueueSettings): void {
    const { perGroup } = this.settings;
    this.settings = settings;
    if (!isDeepStrictEqual(settings.perGroup, perGroup)) this.backlog.groups.advanceAll();
    this.wake();
  }

  publish(draft: Draft): Promise<PublishResult> {
    if (this.settings.maxSize !== Infinity || draft.parts)
      return this.publishMany([draft]).then(([result]) => result);
    this.store.assertAccepting();
    return this.store.committer.stored(this.backlog.add(draft), this.backlog.undoAdd);
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    return this.storage.capacity.publish([this], drafts).result;
  }

  consume(worker: Worker): () => Promise<void> {
    return this.dispatcher.slots.attach(worker, this.wake);
  }

  startsInMs(id: string | undefined): number {
    const { lists, groups } = this.backlog;
    const entry = id === undefined ? undefined : this.find(id);
    if (id === undefined ? lists.size(State.Running) > 0 : !entry?.waiting) return 0;
    const group = entry?.attributes.group;
    const { paused, heldUntil = 0 } = group === undefined ? {} : this.groupSettings.get(group);
    if (!this.served || paused) return Infinity;
    // If nothing else can run, it is at best behind the first delayed message.
    const moving = lists.total([State.Ready, State.Interrupted, State.Running]) > 0;
    const delayed = entry?.state === State.Delayed ? entry : moving ? undefined : lists.first(State.Delayed);
    const delayedUntil = delayed && !delayed.awaitsParts ? delayed.attributes.time : 0;
    const dueAt = Math.max(delayedUntil, heldUntil, this.pauses.heldUntil ?? 0);
    const { waitMs } = this.throttle;
    const { clock } = this.host;
    const parkedMs = group === undefined ? 0 : groups.parkedUntil(group) - clock.uptime();
    return Math.max(0, dueAt - clock.now(), parkedMs, waitMs === Infinity ? 0 : waitMs);
  }

  async counts(group?: string): Promise<Counts> {
    return group === undefined ? countsOf(this) : countsOfGroup(this, group);
  }

  async get(message: MessageRef): Promise<MessageInfo | undefined> {
    const entry = this.find(message);
    return entry && inspect(this, entry);
  }

  watch(message: MessageRef, watcher: Watcher): Cancel {
    return this.watchers.add(this.find(message), watcher);
  }

  scan(state: MessageState, offset: number, limit: number, visit: Visit): Promise<void> {
    return scan(this, STATES_OF[state], offset, limit, visit);
  }

  setPaused(paused: boolean, group?: string): Promise<void> {
    if (group === undefined) this.pauses.setPaused(paused);
    else this.groupSettings.change(group, paused ? { paused } : { paused: undefined, heldUntil: undefined });
    return this.store.committer.stored(undefined);
  }

  setGroupLimits(group: string, limits: GroupLimits | undefined): Promise<void> {
    this.groupSettings.change(group, { limits });
    return this.store.committer.stored(undefined);
  }

  async cancel(message: MessageRef): Promise<boolean> {
    return (await this.remove([...WAITING, State.Running], message)) > 0;
  }

  purge(group?: string): Promise<number> {
    return this.remove(WAITING, group === undefined ? group : this.backlog.groups.waiting(group));
  }

  retryDead(id: string | undefined): Promise<number> {
    return this.each(STATES_OF.dead, id, (entry) => this.families.revive(entry));
  }

  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number> {
    return this.remove(STATES_OF[state], id);
  }

  promote(message: MessageRef | undefined): Promise<number> {
    const time = this.host.clock.now();
    if (message === undefined) this.pauses.endHold();
    return this.each(
      STATES_OF.delayed,
      message,
      (entry) => !entry.awaitsParts && this.backlog.requeue(entry, { time }),
    );
  }

  async removeAll(): Promise<void> {
    if (this.dispatcher.slots.worker) throw hasConsumerError(this.name);
    this.storage.capacity.refuse(this, removedWhileWaitingError(this.name));
    this.rates.clear();
    this.groupSettings.clear();
    await this.remove(STORED, undefined);
  }

  schedule(name: string, schedule: ScheduleDraft): Promise<void> {
    this.cron.set(name, schedule);
    return this.store.committer.stored(undefined);
  }

  unschedule(name: string): Promise<boolean> {
    return this.store.committer.stored(this.cron.delete(name));
  }

  async declareSchedule(schedule: ScheduleDraft | undefined): Promise<void> {
    if (schedule) this.cron.set(DECLARED_SCHEDULE, schedule);
    else this.cron.delete(DECLARED_SCHEDULE);
  }

  async schedules(): Promise<ScheduleInfo[]> {
    return this.cron.list();
  }

  private find(message: MessageRef): Entry | undefined {
    if (typeof message !== 'string') return this.backlog.keys.find(message.dedupeKey);
    const entry = /^[1-9]\d*$/.test(message) ? this.store.get(Number(message)) : undefined;
    return entry?.queue === this.name ? entry : undefined;
  }

  private remove(states: readonly State[], message: MessageRef | Entry[] | undefined): Promise<number> {
    return this.each(states, message, (entry) => this.backlog.remove(entry));
  }

  /** Acts on one message, on some, or on all that are in `states` now, and counts them unless `act` gives false. */
  private async each(
    states: readonly State[],
    message: MessageRef | Entry[] | undefined,
    act: (entry: Entry) => void | false,
  ): Promise<number> {
    let entries =
      message === undefined
        ? this.backlog.lists.page(states, 0, Infinity)
        : Array.isArray(message)
          ? message
          : [this.find(message)];
    // Parents go first, or the removal of their parts would end them.
    if (this.families.any) entries = entries.filter((entry) => entry?.awaitsParts).concat(entries);
    const { committer } = this.store;
    let count = 0;
    this.bulkOperations++;
    try {
      for (let start = 0; start < entries.length; start += SLICE) {
        if (this.host.phase === Phase.Closed) throw new ClosedError();
        for (const entry of entries.slice(start, start + SLICE)) {
          if (!entry || !states.includes(entry.state)) continue;
          if (act(entry) !== false) count++;
        }
        // On a failing disk the rest is changed in one go, and stored when the disk recovers.
        if (start + SLICE < entries.length && !committer.failing) await committer.stored(0).catch(() => {});
      }
    } finally {
      this.bulkOperations--;
      this.wake();
    }
    return committer.stored(count);
  }
}
