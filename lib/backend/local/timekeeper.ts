import { show } from '../../common/describe.js';
import { Phase } from '../backend.js';
import { Alarm } from './alarm.js';
import { type Entry, Place } from './entry.js';
import type { QueueState } from './local-lease.js';
import type { Schedules } from './schedules.js';

/** How many entries of one kind a tick deals with, so that a million falling due cause no stall. */
const SLICE = 1000;
const SCHEDULE_RETRY_MS = 5000;

/** Acts on what falls due in one queue: delays, schedules, and the end of keeping finished messages. */
export class Timekeeper {
  private readonly alarm: Alarm;
  private notBefore = 0;

  constructor(
    private readonly queue: QueueState,
    private readonly schedules: Schedules,
  ) {
    const { clock } = queue.ledger.host;
    this.alarm = new Alarm((time, ring, keepAlive) => clock.at(time, ring, keepAlive), queue.wake);
  }

  /** `consuming` says whether a consumer has started; only then does waiting keep the process alive. */
  tick(consuming: boolean): void {
    if (this.queue.ledger.host.phase >= Phase.Finishing) return this.alarm.set(Infinity);
    if (this.nextTime() === Infinity) return this.alarm.set(Infinity);
    const { backlog, ledger, wake } = this.queue;
    const now = ledger.host.clock.now();
    this.eachDue(Place.Delayed, now, (entry) => backlog.place(entry));
    this.eachDue(Place.Dead, now, (entry) => backlog.remove(entry));
    this.eachDue(Place.Completed, now, (entry) => backlog.remove(entry));
    this.eachDue(Place.Schedule, now, (entry) => this.fire(entry, now));
    const next = this.nextTime();
    const work = Math.min(this.dueAt(Place.Delayed), this.dueAt(Place.Schedule));
    if (next <= now) wake();
    else this.alarm.set(next, consuming && work < Infinity);
  }

  private nextTime(): number {
    const { Delayed, Dead, Completed, Schedule } = Place;
    return Math.min(this.dueAt(Delayed), this.dueAt(Dead), this.dueAt(Completed), this.dueAt(Schedule));
  }

  /** When the first entry of a place falls due. */
  private dueAt(place: Place): number {
    const { backlog, ledger, settings } = this.queue;
    const first = backlog.shelves.first(place);
    if (first === undefined) return Infinity;
    const { time } = first.plan;
    if (place === Place.Delayed) return time;
    // Until the boot has ended, a consumer may yet bring options that keep finished messages for longer.
    if (ledger.host.phase === Phase.Booting) return Infinity;
    if (place === Place.Dead) return time + settings.keepDeadMs;
    if (place === Place.Completed) return time + settings.keepCompletedMs;
    // A schedule that cannot publish now stays due, and fires once when it can.
    const canPublish = ledger.host.phase === Phase.Running && backlog.unfinished < settings.maxSize;
    return canPublish ? Math.max(time, this.notBefore) : Infinity;
  }

  private eachDue(place: Place, now: number, act: (entry: Entry) => void): void {
    for (let i = 0; i < SLICE && this.dueAt(place) <= now; i++) act(this.queue.backlog.shelves.first(place)!);
  }

  private fire(entry: Entry, now: number): void {
    try {
      this.schedules.fire(entry, now);
    } catch (error) {
      const { queue, plan } = entry;
      this.notBefore = now + SCHEDULE_RETRY_MS;
      const what = `Schedule ${show(plan.key)} of queue ${show(queue)} could not fire, and will try again`;
      this.queue.ledger.host.reporter.fault(what, error, { queue });
    }
  }
}
