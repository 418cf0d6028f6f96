import type { RateLimit } from '../../../types/queue.js';

/** Up to this many moments are kept exactly. As in the Redis script. */
const EXACT = 50;

/** Moments, oldest first, each with how many messages started then. */
export type Starts = [time: number, count: number][];

/**
 * A sliding window: at most `max` starts in any `perMs`. It stays small, since beyond `EXACT` moments those
 * of the same fiftieth of `perMs` are merged. They then count as the latest of them, which errs towards fewer.
 */
export class RateWindow {
  /** Messages that are picked, and start after the next write. */
  reserved = 0;
  private total: number;

  constructor(readonly starts: Starts = []) {
    this.total = starts.reduce((sum, [, count]) => sum + count, 0);
  }

  /** How many more may be picked now. */
  permits({ max, perMs }: RateLimit, now: number): number {
    const { starts } = this;
    while (starts.length > 0 && starts[0][0] + perMs <= now) this.total -= starts.shift()![1];
    return max - this.total - this.reserved;
  }

  /** When the next permit comes, if there is none now. */
  opensAt({ max, perMs }: RateLimit, now: number): number {
    let excess = this.total + this.reserved - max;
    return (this.starts.find(([, count]) => (excess -= count) < 0)?.[0] ?? now) + perMs;
  }

  started({ perMs }: RateLimit, now: number): void {
    const { starts } = this;
    const last = starts.at(-1);
    const step = starts.length < EXACT ? 1 : perMs / EXACT;
    if (last && Math.floor(last[0] / step) === Math.floor(now / step))
      [last[0], last[1]] = [now, last[1] + 1];
    else starts.push([now, 1]);
    this.total++;
  }
}
