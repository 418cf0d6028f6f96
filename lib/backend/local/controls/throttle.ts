import { Alarm } from '../../../common/runtime/alarm.js';
import { Phase } from '../../backend.js';
import type { QueueContext } from '../queue-context.js';
import { BatchWindow } from './batch-window.js';
import { RateLimiter } from './rate-limiter.js';

/** Decides how many messages the next handler call takes, and wakes the queue when a wait ends. */
export class Throttle {
  private limiter: RateLimiter | undefined;
  private readonly window: BatchWindow;
  private wakeAt = Infinity;
  private readonly alarm: Alarm;

  constructor(private readonly queue: QueueContext) {
    const { clock } = queue.host;
    this.window = new BatchWindow(queue.backlog.lists, clock);
    this.alarm = new Alarm((time, ring) => clock.after(Math.max(0, time - clock.uptime()), ring), queue.wake);
  }

  /** Milliseconds until the wait ends, or `Infinity` if there is none. */
  get waitMs(): number {
    return this.alarm.time - this.queue.host.clock.uptime();
  }

  /** Call when the queue's settings have changed. */
  configure(): void {
    const { rateLimit } = this.queue.settings;
    if (rateLimit?.max === this.limiter?.max && rateLimit?.perMs === this.limiter?.perMs) return;
    this.limiter = rateLimit && new RateLimiter(rateLimit.max, rateLimit.perMs);
  }

  /** How many messages may be picked together. `alone` asks for one, outside any batch. */
  allowance(alone: boolean): number {
    const batch = alone ? undefined : this.queue.settings.batch;
    return this.limiter || batch ? Math.min(batch?.size ?? 1, this.permitted(alone)) : 1;
  }

  /** How many the rate limit and the batch's wait let through now. */
  permitted(alone: boolean): number {
    const { limiter } = this;
    const { host, settings } = this.queue;
    const now = host.clock.uptime();
    const fills = settings.batch && !alone && host.phase < Phase.Draining;
    const permits = limiter?.permits(now) ?? Infinity;
    const opensAt = Math.max(
      fills ? this.window.opensAt(settings.batch!) : 0,
      permits > 0 ? 0 : limiter!.opensAt(now),
    );
    if (opensAt <= now) return permits;
    this.wakeAt = opensAt;
    return 0;
  }

  /** Counts picked messages against the rate limit, until they start or are put back. */
  reserve(count: number): void {
    if (this.limiter) this.limiter.reserved += count;
  }

  unreserve(count: number): void {
    // The limiter may be newer than the reservation.
    if (this.limiter) this.limiter.reserved = Math.max(0, this.limiter.reserved - count);
  }

  started(count: number): void {
    while (this.limiter && count-- > 0) this.limiter.started(this.queue.host.clock.uptime());
  }

  /** Tells whether there is anything to wait for, and if so has the queue woken after it. */
  waitFor(ms: number): boolean {
    if (ms > 0) this.wakeAt = this.queue.host.clock.uptime() + ms;
    return ms > 0;
  }

  /** Ends a tick: sets the alarm for the wait that it met, if any. */
  setAlarm(): void {
    this.alarm.set(this.wakeAt);
    this.wakeAt = Infinity;
  }
}
