import { type Entry, State } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';

/** Holds a batch back until it is full, or its oldest message has waited `waitMs`. */
export class BatchWindow {
  private oldest: Entry | undefined;
  private readyAt = 0;
  /** The same moment as uptime, so that setting the clock changes no wait. */
  private since = 0;

  constructor(private readonly queue: LocalQueue) {}

  /** The uptime at which the ready messages may start. */
  opensAt({ size, waitMs }: { size: number; waitMs: number }): number {
    const { backlog, groupSettings, host } = this.queue;
    const { lists, groups } = backlog;
    let ready = lists.size(State.Ready);
    if (ready < size && groupSettings.parallel) {
      for (const { attributes } of lists.all(State.Ready))
        ready += attributes.group ? groups.followers(attributes.group) : 0;
    }
    if (ready === 0 || ready >= size) return 0;
    if (this.oldest?.state !== State.Ready || this.oldest.readyAt !== this.readyAt) {
      this.oldest = lists.all(State.Ready).reduce((a, b) => (b.readyAt < a.readyAt ? b : a));
      this.readyAt = this.oldest.readyAt;
      this.since = host.clock.uptime() - Math.max(0, host.clock.now() - this.readyAt);
    }
    return this.since + waitMs;
  }
}
