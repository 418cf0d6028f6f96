import { nextTurn, realUptime } from './time.js';

export const RESOLVED = Promise.resolve();

const SLICE_MS = 4;
/** Reading the time costs as much as a quick piece of work, so while pieces are quick it is read less often. */
const QUICK_MS = 0.02;
const QUICK_STRIDE = 8;

/**
 * Work is chained through microtasks, which is fast but would starve I/O and timers.
 * The pacer gives it a slice of each turn of the event loop.
 */
export class Pacer {
  /** Set from when the slice is found to be used up until the next turn, when it resolves. */
  pause: Promise<void> | undefined;
  private turn: Promise<void> | undefined;
  private sliceEnd = 0;
  private lastRead = 0;
  private unread = 0;

  /** What to wait for before doing more work, if anything. */
  check(): Promise<void> | undefined {
    if (this.turn === undefined) {
      this.sliceEnd = realUptime() + SLICE_MS;
      this.turn = nextTurn().then(() => {
        this.turn = this.pause = undefined;
      });
    } else if (--this.unread <= 0) {
      const now = realUptime();
      this.unread = now - this.lastRead < QUICK_MS ? QUICK_STRIDE : 1;
      this.lastRead = now;
      if (now >= this.sliceEnd) this.pause = this.turn;
    }
    return this.pause;
  }
}
