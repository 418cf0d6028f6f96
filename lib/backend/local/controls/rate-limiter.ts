import { Deque } from '../../../common/collections/deque.js';

/** A sliding window: at most `max` starts in any `perMs`. */
export class RateLimiter {
  /** Messages that are picked, and start after the next write. */
  reserved = 0;
  private readonly starts = new Deque<number>();

  constructor(
    readonly max: number,
    readonly perMs: number,
  ) {}

  /** How many more may be picked now. */
  permits(now: number): number {
    while (this.starts.size > 0 && this.starts.first! + this.perMs <= now) this.starts.shift();
    return this.max - this.starts.size - this.reserved;
  }

  /** When the next permit comes, if there is none now. */
  opensAt(now: number): number {
    return (this.starts.first ?? now) + this.perMs;
  }

  started(now: number): void {
    this.starts.push(now);
  }
}
