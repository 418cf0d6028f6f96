import { type QueueSettings, Phase } from '../backend.js';
import { Alarm } from './alarm.js';
import { BatchWindow } from './batch-window.js';
import type { Ledger } from './ledger.js';
import { RateLimiter } from './rate-limiter.js';

/** Decides how many ready messages the next handler call takes, and wakes the queue when a hold ends. */
export class Throttle {
  private limiter: RateLimiter | undefined;
  private window: BatchWindow | undefined;
  private size = 1;
  private holdUntil = Infinity;
  private readonly alarm: Alarm;

  constructor(
    private readonly ledger: Ledger,
    wake: () => void,
  ) {
    const { clock } = ledger.host;
    this.alarm = new Alarm((time, ring) => clock.after(Math.max(0, time - clock.uptime()), ring), wake);
  }

  /** Milliseconds until a hold ends, or `Infinity` if there is none. */
  get heldMs(): number {
    return this.alarm.time - this.ledger.host.clock.uptime();
  }

  configure({ rateLimit, batch }: QueueSettings): void {
    if (rateLimit?.max !== this.limiter?.max || rateLimit?.perMs !== this.limiter?.perMs) {
      this.limiter = rateLimit && new RateLimiter(rateLimit.max, rateLimit.perMs);
    }
    this.window = batch && new BatchWindow(batch.size, batch.waitMs);
    this.size = batch?.size ?? 1;
  }

  /** How many of `ready` messages may be picked. `alone` asks for one, outside any batch. */
  allowance(ready: number, alone = false): number {
    const { limiter, window, ledger } = this;
    const count = Math.min(ready, alone ? 1 : this.size);
    if ((!limiter && !window) || ledger.rush) return count;
    const now = ledger.host.clock.uptime();
    const batchAt = window && !alone && ledger.host.phase < Phase.Draining ? window.opensAt(ready, now) : now;
    const permits = limiter?.permits(now) ?? Infinity;
    const opensAt = Math.max(batchAt, permits > 0 ? now : limiter!.opensAt(now));
    if (count > 0 && opensAt > now) this.holdUntil = opensAt;
    return opensAt > now ? 0 : Math.min(count, permits);
  }

  /** Counts picked messages against the limit. Call the result when they start, or turn out not to. */
  reserve(count: number): ((started: number) => void) | undefined {
    const { limiter } = this;
    if (!limiter) return undefined;
    limiter.reserved += count;
    return (started) => {
      limiter.reserved -= count;
      while (started-- > 0) limiter.started(this.ledger.host.clock.uptime());
    };
  }

  holdFor(ms: number): void {
    this.holdUntil = this.ledger.host.clock.uptime() + ms;
  }

  /** Ends a round of picking: sets the alarm for the hold that the round met, if any. */
  rest(): void {
    this.alarm.set(this.holdUntil);
    this.holdUntil = Infinity;
  }
}
