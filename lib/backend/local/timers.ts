import { Alarm } from '../../common/runtime/alarm.js';
import { realTimer } from '../../common/runtime/time.js';
import { Phase } from '../backend.js';
import { type Entry, State } from './entry.js';
import type { LocalQueue } from './local-queue.js';

/** How many entries of one kind a tick deals with, so that a million falling due cause no stall. */
const SLICE = 1000;
const CLOCK_CHECK_MS = 1000;

/** The states that end at a time, in the order in which a tick deals with them. */
const TIMED = [State.Group, State.Delayed, State.Dead, State.Completed, State.Hold, State.Key, State.Window];
/** Those whose end may let a message start. */
const HOLDING = [State.Group, State.Delayed, State.Hold];

/** Acts on what falls due in one queue: delays, schedules, and the end of what is kept for a time. */
export class Timers {
  private readonly alarm: Alarm;
  /** Nothing tells of a clock that is set back, so a queue with schedules looks every second. */
  private readonly clockCheck: Alarm;
  private lastTickAt = 0;

  constructor(private readonly queue: LocalQueue) {
    const { clock } = queue.host;
    this.alarm = new Alarm((time, ring, keepAlive) => clock.at(time, ring, keepAlive), queue.wake);
    this.clockCheck = new Alarm(realTimer, queue.wake);
  }

  /** `consuming` says whether a consumer has started; only then does waiting keep the process alive. */
  tick(consuming: boolean): void {
    const { backlog, host, passive, wake, cron } = this.queue;
    const open = host.phase < Phase.Finishing;
    const scheduled = open && !passive && backlog.lists.size(State.Schedule) > 0;
    this.clockCheck.set(scheduled ? CLOCK_CHECK_MS : Infinity, false);
    if (!open || (!scheduled && this.firstOf(TIMED) === Infinity)) return this.alarm.set(Infinity);
    const now = (this.lastTickAt = host.clock.now());
    for (const state of TIMED) {
      for (let i = 0; i < SLICE && this.dueAt(state) <= now; i++) this.expire(backlog.lists.first(state)!);
    }
    cron.tick(now);
    const next = Math.min(this.firstOf(TIMED), cron.dueAt);
    if (next <= now) wake();
    else this.alarm.set(next, consuming && Math.min(this.firstOf(HOLDING), cron.dueAt) < Infinity);
  }

  /** Whether more delays are over than a tick has dealt with. Any of those messages may be the one to go first. */
  get behind(): boolean {
    return this.dueAt(State.Delayed) <= this.lastTickAt;
  }

  private firstOf(states: readonly State[]): number {
    let next = Infinity;
    for (const state of states) next = Math.min(next, this.dueAt(state));
    return next;
  }

  /** When the first entry of a state falls due. */
  private dueAt(state: State): number {
    const { lists } = this.queue.backlog;
    const first = lists.first(state);
    if (first === undefined) return Infinity;
    const { host, passive, settings } = this.queue;
    const { time } = first.attributes;
    if (state !== State.Dead && state !== State.Completed && state !== State.Window) return time;
    // Until the boot has ended, a consumer may yet bring options that keep these for longer.
    if (passive || host.phase === Phase.Booting) return Infinity;
    if (state === State.Window) return time;
    const dead = state === State.Dead;
    if (lists.size(state) > (dead ? settings.maxDead : settings.maxCompleted)) return 0;
    return time + (dead ? settings.keepDeadMs : settings.keepCompletedMs);
  }

  private expire(entry: Entry): void {
    const { backlog, groupSettings, rates } = this.queue;
    if (entry.state === State.Delayed) backlog.enqueue(entry);
    else if (entry.state === State.Group) groupSettings.expire(entry);
    else if (entry.state === State.Window) rates.expire(entry);
    else backlog.remove(entry);
  }
}
