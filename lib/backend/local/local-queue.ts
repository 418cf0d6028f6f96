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
import type { Capacity } from './controls/capacity.js';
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
import type { LeaseContext } from './local-lease.js';
import { STORED, WAITING } from './state-lists.js';
import type { Store } from './store.js';
import { Timers } from './timers.js';

/** How many messages a bulk operation changes in one commit. */
const SLICE = 2000;

/** One queue of the memory and file backends. It only composes the pieces that do the work. */
export class LocalQueue implements BackendQueue, LeaseContext, Tickable {
  settings = DEFAULT_SETTINGS;
  awake = false;
  readonly wake = (): void => this.store.committer.wake(this);
  readonly backlog: Backlog;
  readonly throttle: Throttle;
  readonly groupSettings: GroupSettings;
  readonly rates: Rates;
  readonly pauses = new Pauses(this);
  readonly watchers = new Watchers(this);
  private readonly dispatcher: LocalDispatcher;
  private readonly cron: Schedules;
  private readonly timers: Timers;
  /** While one is under way nothing starts, or a purge would run part of what it was asked to remove. */
  private bulkOperations = 0;

  constructor(
    readonly name: string,
    readonly host: Host,
    readonly store: Store,
    private readonly capacity: Capacity,
    quarantine: Quarantine,
    recovered: Iterable<Entry>,
    backlogOf: (queue: string) => Backlog,
    families: Families,
  ) {
    this.backlog = new Backlog(name, host, store, this.wake, backlogOf, families);
    for (const entry of recovered) this.backlog.restore(entry);
    this.backlog.steps.restore();
    this.groupSettings = new GroupSettings(this);
    this.rates = new Rates(this, this.groupSettings.rateLimit);
    this.backlog.groups.limits = { settings: this.groupSettings, rates: this.rates };
    this.backlog.groups.advanceAll();
    this.throttle = new Throttle(this, this.rates);
    this.dispatcher = new LocalDispatcher(this, this.throttle, quarantine);
    this.cron = new Schedules(this);
    this.timers = new Timers(this, this.cron);
  }

  get declared(): boolean {
    return this.settings !== DEFAULT_SETTINGS;
  }

  get passive(): boolean {
    return !this.declared || this.host.guest;
  }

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
    this.capacity.advance(this);
    const { pauses, timers } = this;
    this.dispatcher.fill(this.bulkOperations > 0 || pauses.paused || pauses.held || timers.behind);
  }

  phaseChanged(): void {
    if (this.host.phase === Phase.Draining) this.dispatcher.excuseAll();
    if (this.host.phase === Phase.Stopped) this.dispatcher.abortAll();
    this.wake();
  }

  configure(settings: QueueSettings): void {
    const { perGroup } = this.settings;
    this.settings = settings;
    if (settings.perGroup !== perGroup) this.backlog.groups.advanceAll();
    this.wake();
  }

  publish(draft: Draft): Promise<PublishResult> {
    if (this.settings.maxSize !== Infinity || draft.parts)
      return this.publishMany([draft]).then(([result]) => result);
    this.store.assertAccepting();
    return this.store.committer.stored(this.backlog.add(draft), this.backlog.undoAdd);
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    return this.capacity.publish([this], drafts).result;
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
    const dueAt = Math.max(delayedUntil, lists.first(State.Hold)?.attributes.time ?? 0);
    const { waitMs } = this.throttle;
    const { clock } = this.host;
    const parkedMs = group === undefined ? 0 : groups.parkedUntil(group) - clock.uptime();
    return Math.max(0, Math.max(dueAt, heldUntil) - clock.now(), parkedMs, waitMs === Infinity ? 0 : waitMs);
  }

  async counts(group?: string): Promise<Counts> {
    return group === undefined ? countsOf(this) : countsOfGroup(this, group, this.groupSettings.get(group));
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
    return (await this.each([...WAITING, State.Running], message, (entry) => this.backlog.remove(entry))) > 0;
  }

  purge(group?: string): Promise<number> {
    return this.each(WAITING, group === undefined ? group : this.backlog.groups.waiting(group), (entry) =>
      this.backlog.remove(entry),
    );
  }

  retryDead(id: string | undefined): Promise<number> {
    return this.each(STATES_OF.dead, id, (entry) => this.backlog.revive(entry));
  }

  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number> {
    return this.each(STATES_OF[state], id, (entry) => this.backlog.remove(entry));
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
    this.capacity.refuse(this, removedWhileWaitingError(this.name));
    this.rates.clear();
    this.groupSettings.clear();
    await this.each(STORED, undefined, (entry) => this.backlog.remove(entry));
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
    if (this.backlog.families.any) entries = entries.filter((entry) => entry?.awaitsParts).concat(entries);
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
