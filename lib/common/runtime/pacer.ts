import { type Deferred, deferred } from './promises.js';
import { onNextTurn, realUptime } from './time.js';

export const RESOLVED = Promise.resolve();

const SLICE_MS = 4;
/** Reading the time costs as much as a quick piece of work, so while pieces are quick it is read less often. */
const QUICK_MS = 0.02;
const QUICK_STRIDE = 8;

/**
 * Work is chained through microtasks, which is fast but would starve I/O and timers. So it runs in
 * slices of time. Whoever finds the slice used up waits in line for a whole one of its own, and a turn
 * of the event loop starts no more slices once it has lasted as long as one.
 */
export class Pacer {
  /** While pieces are quick, the last reading of the real uptime, which is then recent. Otherwise 0. */
  roughMs = 0;
  /** Who waits for a slice, oldest first. */
  private readonly line = new Map<object, Deferred<void>>();
  /** Undefined until work begins in this turn of the event loop. */
  private turnEnd: number | undefined;
  private sliceEnd = 0;
  private usedUp = false;
  private lastRead = 0;
  private unread = 0;

  /** What to wait for before doing more work, if anything. Calls for one `owner` share a place in line. */
  check(owner: object = this): Promise<void> | undefined {
    if (this.turnEnd === undefined) {
      this.startSlice(realUptime());
    } else if (--this.unread <= 0) {
      const now = realUptime();
      const quick = now - this.lastRead < QUICK_MS;
      this.unread = quick ? QUICK_STRIDE : 1;
      this.roughMs = quick ? Math.floor(now) : 0;
      this.lastRead = now;
      this.usedUp = now >= this.sliceEnd;
    }
    return this.usedUp ? (this.line.get(owner)?.promise ?? this.join(owner)) : undefined;
  }

  /** Reads the time for work that may be slow, so the next `check` reads it too. */
  exactMs(): number {
    this.unread = 0;
    return Math.floor(realUptime());
  }

  private startSlice(now: number): void {
    this.sliceEnd = now + SLICE_MS;
    this.usedUp = false;
    // The next owner's pieces may be slow.
    this.unread = this.lastRead = this.roughMs = 0;
    if (this.turnEnd !== undefined) return;
    this.turnEnd = this.sliceEnd;
    onNextTurn(() => {
      this.turnEnd = undefined;
      this.roughMs = 0;
    });
  }

  private join(owner: object): Promise<void> {
    const slice = deferred();
    this.line.set(owner, slice);
    onNextTurn(this.serveFirst);
    return slice.promise;
  }

  /** Scheduled once for each place in line. Node runs all microtasks between two such calls. */
  private readonly serveFirst = (): void => {
    const now = realUptime();
    if (now >= (this.turnEnd ?? Infinity)) return onNextTurn(this.serveFirst);
    const [[owner, slice]] = this.line;
    this.line.delete(owner);
    this.startSlice(now);
    slice.resolve();
  };
}
