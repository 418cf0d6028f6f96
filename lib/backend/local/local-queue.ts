import { ClosedError } from '../../common/errors.js';
import type {
  MessageInfo,
  MessageState,
  PublishResult,
  QueueStats,
  ScheduleInfo,
} from '../../types/queue.js';
import {
  type BackendQueue,
  type Draft,
  Phase,
  type QueueSettings,
  type Runner,
  type ScheduleDraft,
} from '../backend.js';
import { Backlog } from './backlog.js';
import { Admission, Capacity } from './capacity.js';
import type { Ticker } from './committer.js';
import { Dispatcher } from './dispatcher.js';
import { type Entry, Place } from './entry.js';
import { inspect, PLACES } from './inspect.js';
import type { Ledger } from './ledger.js';
import type { QueueState } from './local-lease.js';
import { Schedules } from './schedules.js';
import { WAITING } from './shelves.js';
import { Throttle } from './throttle.js';
import { Timekeeper } from './timekeeper.js';

/** How many messages a bulk operation changes in one commit. */
const SLICE = 2000;

/** One queue of the memory and file backends. It only composes the pieces that do the work. */
export class LocalQueue implements BackendQueue, QueueState, Ticker {
  awake = false;
  readonly wake = (): void => this.ledger.committer.wake(this);
  readonly backlog: Backlog;
  readonly capacity = new Capacity(this);
  readonly throttle: Throttle;
  private readonly dispatcher: Dispatcher;
  private readonly cron: Schedules;
  private readonly timekeeper: Timekeeper;

  constructor(
    name: string,
    public settings: QueueSettings,
    readonly ledger: Ledger,
    recovered: Iterable<Entry>,
  ) {
    this.backlog = new Backlog(name, ledger, this.wake);
    for (const entry of recovered) if (entry.place !== Place.Gone) this.backlog.restore(entry);
    this.throttle = new Throttle(ledger, this.wake);
    this.dispatcher = new Dispatcher(this, this.throttle);
    this.cron = new Schedules(this);
    this.timekeeper = new Timekeeper(this, this.cron);
    this.configure(settings);
  }

  /** Runs at the start of a commit, so that what it publishes and starts is stored in the same write. */
  tick(): void {
    this.timekeeper.tick(this.dispatcher.active);
    this.capacity.advance();
    // Here, since a request that was waiting for room may have got in only now.
    if (this.backlog.replies.awaited && this.ledger.host.phase >= Phase.Stopped) {
      this.backlog.replies.rejectAll(
        new ClosedError('The application closed before the message was handled.'),
      );
    }
    this.dispatcher.fill();
  }

  phaseChanged(): void {
    if (this.ledger.host.phase === Phase.Stopped) this.dispatcher.abortAll();
    this.wake();
  }

  configure(settings: QueueSettings): void {
    this.settings = settings;
    this.throttle.configure(settings);
    this.wake();
  }

  publish(draft: Draft): Promise<PublishResult> {
    if (this.settings.maxSize !== Infinity) return this.publishMany([draft]).then(([result]) => result);
    this.ledger.assertAccepting();
    return this.ledger.committer.stored(this.backlog.admit(draft), this.backlog.retract);
  }

  publishMany(drafts: readonly Draft[]): Promise<PublishResult[]> {
    return new Admission(this.ledger, [{ capacity: this.capacity, drafts }]).result;
  }

  consume(runner: Runner): () => Promise<void> {
    return this.dispatcher.consume(runner);
  }

  async stats(): Promise<QueueStats> {
    const { shelves } = this.backlog;
    return {
      ready: shelves.total(PLACES.ready),
      delayed: shelves.size(Place.Delayed),
      running: shelves.size(Place.Running),
      dead: shelves.size(Place.Dead),
      paused: shelves.size(Place.Pause) > 0,
    };
  }

  async count(state: MessageState): Promise<number> {
    return this.backlog.shelves.total(PLACES[state]);
  }

  async get(id: string): Promise<MessageInfo | undefined> {
    const entry = this.find(id);
    return entry && inspect(this, entry);
  }

  async list(state: MessageState, offset: number, limit: number): Promise<MessageInfo[]> {
    return this.backlog.shelves
      .page(PLACES[state], offset, limit)
      .flatMap((entry) => inspect(this, entry) ?? []);
  }

  setPaused(paused: boolean): Promise<void> {
    const { backlog, ledger } = this;
    const marks = backlog.shelves.page([Place.Pause], 0, Infinity);
    if (!paused) {
      for (const mark of marks) backlog.remove(mark);
    } else if (marks.length === 0) {
      const mark = ledger.addNote(backlog.name);
      backlog.shelves.move(mark, Place.Pause);
      backlog.changed(mark);
    }
    return ledger.committer.stored(undefined);
  }

  async cancel(id: string): Promise<boolean> {
    return (await this.each([...WAITING, Place.Running], id, (entry) => this.backlog.remove(entry))) > 0;
  }

  purge(): Promise<number> {
    return this.each(WAITING, undefined, (entry) => this.backlog.remove(entry));
  }

  retryDead(id: string | undefined): Promise<number> {
    return this.each(PLACES.dead, id, (entry) => this.backlog.revive(entry));
  }

  removeFinished(state: 'dead' | 'completed', id: string | undefined): Promise<number> {
    return this.each(PLACES[state], id, (entry) => this.backlog.remove(entry));
  }

  /** For the test kit: makes a delayed message due now. */
  expedite(id: string): Promise<number> {
    return this.each(PLACES.delayed, id, (entry) => this.backlog.requeue(entry, { ...entry.plan, time: 0 }));
  }

  schedule(name: string, schedule: ScheduleDraft): Promise<void> {
    this.cron.set(name, schedule);
    return this.ledger.committer.stored(undefined);
  }

  unschedule(name: string): Promise<boolean> {
    return this.ledger.committer.stored(this.cron.delete(name));
  }

  async schedules(): Promise<ScheduleInfo[]> {
    return this.cron.list();
  }

  private find(id: string): Entry | undefined {
    const entry = /^[1-9]\d*$/.test(id) ? this.ledger.index.get(Number(id)) : undefined;
    return entry?.queue === this.backlog.name ? entry : undefined;
  }

  /** Acts on one message, or on all that are in `places` now, and counts them. */
  private async each(
    places: readonly Place[],
    id: string | undefined,
    act: (entry: Entry) => void,
  ): Promise<number> {
    const entries = id === undefined ? this.backlog.shelves.page(places, 0, Infinity) : [this.find(id)];
    let count = 0;
    // Nothing starts meanwhile, or a purge would run part of what it was asked to remove.
    this.dispatcher.suspended++;
    this.ledger.slots++;
    try {
      for (let start = 0; start < entries.length; start += SLICE) {
        if (this.ledger.host.phase === Phase.Closed) throw new ClosedError();
        for (const entry of entries.slice(start, start + SLICE)) {
          if (!entry || !places.includes(entry.place)) continue;
          act(entry);
          count++;
        }
        if (start + SLICE < entries.length) await this.ledger.committer.stored(undefined);
      }
    } finally {
      this.dispatcher.suspended--;
      this.ledger.slots--;
      this.wake();
    }
    return this.ledger.committer.stored(count);
  }
}
