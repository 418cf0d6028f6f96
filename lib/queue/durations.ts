import type { Host } from '../backend/backend.js';
import { realUptime } from '../common/runtime/time.js';

const RECENT = 16;
/** Among this many, one slow call is taken for an exception. */
const ENOUGH = 4;
/** Beside a call that takes longer, reading the clock costs nothing. */
const QUICK_MS = 2;

/** How long a handler's recent calls took, so that a shutdown starts none that it would have to abort. */
export class Durations {
  private readonly recent: number[] = [];
  private next = 0;
  private quick = false;
  private firstBeganAt: number | undefined;

  constructor(private readonly host: Host) {}

  /** Gives the time to pass to `end`. */
  begin(): number {
    const now = this.now();
    this.firstBeganAt ??= now;
    return now;
  }

  end(beganAt: number): void {
    const ms = this.now() - beganAt;
    this.recent[this.next] = ms;
    this.next = (this.next + 1) % RECENT;
    this.quick = ms < QUICK_MS;
  }

  /**
   * Whether a call that starts now should end before the shutdown aborts it. A message that no later start
   * would find has its `lastChance`, and so is tried if any recent call was quick enough.
   */
  fit(lastChance: boolean): boolean {
    const { abortAt } = this.host;
    if (abortAt === undefined) return true;
    const { recent } = this;
    const now = realUptime();
    const leftMs = abortAt - now;
    // If no call has ended yet, the first is taken to be half done.
    if (recent.length === 0) return 2 * (now - (this.firstBeganAt ?? now)) <= leftMs;
    const tooSlow = recent.filter((ms) => ms > leftMs).length;
    return lastChance ? tooSlow < recent.length : tooSlow <= Number(recent.length >= ENOUGH);
  }

  /** In whole milliseconds, which a field holds without an allocation. */
  private now(): number {
    const { pacer } = this.host;
    if (!this.quick) return pacer.exactMs();
    return pacer.roughMs || Math.floor(realUptime());
  }
}
