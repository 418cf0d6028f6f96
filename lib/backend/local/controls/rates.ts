import type { RateLimit } from '../../../types/queue.js';
import { type Entry, State } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';
import { RateWindow, type Starts } from './rate-window.js';

/** A group's name, or `undefined` for the queue as a whole. */
type Scope = string | undefined;

/**
 * The rate limits of a queue and of its groups. Windows go by the uptime, so that setting the clock changes no
 * wait. Each is also an entry, written with the starts that it counts, and removed once they have passed.
 */
export class Rates {
  private readonly windows = new Map<Scope, RateWindow>();
  private readonly entries = new Map<Scope, Entry>();
  private readonly unsaved = new Set<Scope>();

  constructor(private readonly queue: LocalQueue) {}

  restore(): void {
    const { backlog, host } = this.queue;
    const [now, uptime] = [host.clock.now(), host.clock.uptime()];
    for (const entry of backlog.lists.all(State.Window)) {
      const { group, note } = entry.attributes;
      const starts: Starts = (note as Starts).map(([at, count]) => [uptime - Math.max(0, now - at), count]);
      this.windows.set(group, new RateWindow(starts));
      this.entries.set(group, entry);
    }
  }

  /** How many more may be picked now. */
  permits(scope: Scope): number {
    const limit = this.limitOf(scope);
    if (!limit) return Infinity;
    return this.windows.get(scope)?.permits(limit, this.queue.host.clock.uptime()) ?? limit.max;
  }

  /** The uptime of the next permit, when there is none now. */
  opensAt(scope: Scope): number {
    return this.windows.get(scope)!.opensAt(this.limitOf(scope)!, this.queue.host.clock.uptime());
  }

  /** Counts a picked message, until `unreserve`. */
  reserve({ attributes: { group } }: Entry): void {
    this.reserveIn(undefined);
    if (group !== undefined) this.reserveIn(group);
  }

  /** The message starts, or is put back. */
  unreserve({ attributes: { group } }: Entry, starts: boolean): void {
    if (this.windows.size === 0) return;
    for (const scope of group === undefined ? [group] : [undefined, group]) {
      const [window, limit] = [this.windows.get(scope), this.limitOf(scope)];
      // The limit may be newer than the reservation.
      if (window?.reserved) window.reserved--;
      if (!window || !limit) continue;
      if (starts) window.started(limit, this.queue.host.clock.uptime());
      else this.unsaved.add(scope);
    }
  }

  /** Ends a tick, so that a window is stored in the write that marks its messages as running. */
  save(): void {
    if (this.unsaved.size === 0) return;
    const { backlog, host } = this.queue;
    const [now, uptime] = [host.clock.now(), host.clock.uptime()];
    for (const group of this.unsaved) {
      const [window, limit] = [this.windows.get(group), this.limitOf(group)];
      if (!window || !limit) continue;
      const { starts, reserved } = window;
      const note: Starts = [
        ...starts.map(([at, count]): Starts[0] => [Math.ceil(now - uptime + at), count]),
        [now, reserved],
      ];
      const change = { group, note, time: now + limit.perMs };
      this.entries.set(group, backlog.putControl(this.entries.get(group), State.Window, change));
    }
    this.unsaved.clear();
  }

  /** The entry's time has come. Its window may yet hold starts, since they came a little after the write. */
  expire(entry: Entry): void {
    const { group } = entry.attributes;
    const { backlog, host } = this.queue;
    const limit = this.entries.get(group) === entry ? this.limitOf(group) : undefined;
    const window = this.windows.get(group);
    if (limit && window!.permits(limit, host.clock.uptime()) < limit.max) {
      return backlog.save(entry, State.Window, { time: host.clock.now() + Math.ceil(limit.perMs / 4) });
    }
    if (this.entries.get(group) === entry) [this.windows, this.entries].forEach((map) => map.delete(group));
    backlog.remove(entry);
  }

  /** The queue is being removed, with its entries. */
  clear(): void {
    this.windows.clear();
    this.entries.clear();
  }

  private limitOf(scope: Scope): RateLimit | undefined {
    return scope === undefined ? this.queue.settings.rateLimit : this.queue.groupSettings.rateLimit(scope);
  }

  private reserveIn(scope: Scope): void {
    if (!this.limitOf(scope)) return;
    if (!this.windows.has(scope)) this.windows.set(scope, new RateWindow());
    this.windows.get(scope)!.reserved++;
    this.unsaved.add(scope);
  }
}
