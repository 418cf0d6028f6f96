import { Alarm } from '../../common/runtime/alarm.js';
import { realTimer } from '../../common/runtime/time.js';
import { Phase } from '../backend.js';
import type { Schedules } from './controls/schedules.js';
import { type Entry, State } from './entry.js';
import type { LeaseContext } from './local-lease.js';

/** How many entries of one kind a tick deals with, so that a million falling due cause no stall. */
const SLICE = 1000;
const CLOCK_CHECK_MS = 1000;

/** What is removed when it falls due. */
const EXPIRING = [State.Dead, State.Completed, State.Hold, State.Key];
const TIMED = [...EXPIRING, State.Window, State.Group];

/** Acts on what falls due in one queue: delays, schedules, and the end of what is kept for a time. */
export class Timers {
  private readonly alarm: Alarm;
  /** Nothing tells of a clock that is set back, so a queue with schedules looks every second. */
  private readonly clockCheck: Alarm;
  private lastTickAt = 0;

  constructor(
    private readonly queue: LeaseContext,
    private readonly schedules: Schedules,
  ) {
    const { clock } = queue.host;
    this.alarm = new Alarm((time, ring, keepAlive) => clock.at(time, ring, keepAlive), queue.wake);
    this.clockCheck = new Alarm(realTimer, queue.wake);
  }

  /** `consuming` says whether a consumer has started; only then does waiting keep the process alive. */
  tick(consuming: boolean): void {
    const { backlog, host, passive, wake, rates, groupSettings } = this.queue;
    const open = host.phase < Phase.Finishing;
    const scheduled = open && !passive && backlog.lists.size(State.Schedule) > 0;
    this.clockCheck.set(scheduled ? CLOCK_CHECK_MS : Infinity, false);
    if (!open || (!scheduled && this.nextTime() === Infinity)) return this.alarm.set(Infinity);
    const now = (this.lastTickAt = host.clock.now());
    this.eachDue(State.Group, now, (entry) => groupSettings.expire(entry));
    this.eachDue(State.Delayed, now, (entry) => backlog.enqueue(entry));
    for (const state of EXPIRING) this.eachDue(state, now, (entry) => backlog.remove(entry));
    this.eachDue(State.Window, now, (entry) => rates.expire(entry));
    this.schedules.tick(now);
    const next = Math.min(this.nextTime(), this.schedules.dueAt);
    const work = Math.min(
      this.dueAt(State.Delayed),
      this.dueAt(State.Hold),
      this.dueAt(State.Group),
      this.schedules.dueAt,
    );
    if (next <= now) wake();
    else this.alarm.set(next, consuming && work < Infinity);
  }

  /** Whether more delays are over than a tick has dealt with. Any of those messages may be the one to go first. */
  get behind(): boolean {
    return this.dueAt(State.Delayed) <= this.lastTickAt;
  }

  private nextTime(): number {
    let next = this.dueAt(State.Delayed);
    for (const state of TIMED) next = Math.min(next, this.dueAt(state));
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

  private eachDue(state: State, now: number, act: (entry: Entry) => void): void {
    for (let i = 0; i < SLICE && this.dueAt(state) <= now; i++) act(this.queue.backlog.lists.first(state)!);
  }
}
