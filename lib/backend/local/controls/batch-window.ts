import type { Clock } from '../../../common/runtime/time.js';
import { type Entry, State } from '../entry.js';
import type { StateLists } from '../state-lists.js';

/** Holds a batch back until it is full, or its oldest message has waited `waitMs`. */
export class BatchWindow {
  private oldest: Entry | undefined;
  private readyAt = 0;
  /** The same moment as uptime, so that setting the clock changes no wait. */
  private since = 0;

  constructor(
    private readonly lists: StateLists,
    private readonly clock: Clock,
  ) {}

  /** The uptime at which the ready messages may start. */
  opensAt({ size, waitMs }: { size: number; waitMs: number }): number {
    const ready = this.lists.size(State.Ready);
    if (ready === 0 || ready >= size) return 0;
    if (this.oldest?.state !== State.Ready || this.oldest.readyAt !== this.readyAt) {
      this.oldest = this.lists.all(State.Ready).reduce((a, b) => (b.readyAt < a.readyAt ? b : a));
      this.readyAt = this.oldest.readyAt;
      this.since = this.clock.uptime() - Math.max(0, this.clock.now() - this.readyAt);
    }
    return this.since + waitMs;
  }
}
