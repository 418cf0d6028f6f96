import { uptimeAlarm } from '../../../common/runtime/alarm.js';
import { Phase } from '../../backend.js';
import type { LocalQueue } from '../local-queue.js';
import { BatchWindow } from './batch-window.js';

/** Decides how many messages the next handler call takes, and wakes the queue when a wait ends. */
export class Throttle {
  private readonly window = new BatchWindow(this.queue);
  private wakeAt = Infinity;
  private readonly alarm = uptimeAlarm(this.queue.host.clock, this.queue.wake);
  private readonly groupAlarm = uptimeAlarm(this.queue.host.clock, this.queue.wake);

  constructor(private readonly queue: LocalQueue) {}

  /** Milliseconds until the whole queue's wait ends, or `Infinity` if there is none. */
  get waitMs(): number {
    return this.alarm.time - this.queue.host.clock.uptime();
  }

  /** The same for the first group that waits. */
  get groupWaitMs(): number {
    return this.groupAlarm.time - this.queue.host.clock.uptime();
  }

  /** Lets the groups go on whose wait is over. */
  unpark(): void {
    const { backlog, host } = this.queue;
    if (backlog.groups.opensAt !== Infinity) backlog.groups.unpark(host.clock.uptime());
  }

  /** How many messages may be picked together. `alone` asks for one, outside any batch. */
  allowance(alone: boolean): number {
    const { settings } = this.queue;
    const batch = alone ? undefined : settings.batch;
    return settings.rateLimit || batch ? Math.min(batch?.size ?? 1, this.permitted(alone)) : 1;
  }

  /** How many the rate limit and the batch's wait let through now. */
  permitted(alone: boolean): number {
    const { host, settings, rates } = this.queue;
    const fills = settings.batch && !alone && host.phase < Phase.Draining;
    const permits = rates.permits(undefined);
    const opensAt = Math.max(
      fills ? this.window.opensAt(settings.batch!) : 0,
      permits > 0 ? 0 : rates.opensAt(undefined),
    );
    if (permits > 0 && opensAt <= host.clock.uptime()) return permits;
    this.wakeAt = opensAt;
    return 0;
  }

  /** Tells whether there is anything to wait for, and if so has the queue woken after it. */
  waitFor(ms: number): boolean {
    if (ms > 0) this.wakeAt = this.queue.host.clock.uptime() + ms;
    return ms > 0;
  }

  /** Ends a tick: sets the alarms for the waits that it met, if any. */
  setAlarm(hasSlot: boolean): void {
    const opensAt = hasSlot ? this.queue.backlog.groups.opensAt : Infinity;
    this.alarm.set(this.wakeAt);
    this.wakeAt = Infinity;
    if (opensAt === Infinity || opensAt > this.queue.host.clock.uptime()) this.groupAlarm.set(opensAt);
    else this.queue.wake();
  }
}
