import type { GroupLimits, RateLimit } from '../../../types/queue.js';
import { type Entry, State } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';

export interface GroupSetting {
  readonly limits?: GroupLimits;
  readonly paused?: boolean;
  readonly heldUntil?: number;
}

const NONE: GroupSetting = {};

/** What has been set for single groups. Each group that has anything is an entry, whose time ends its hold. */
export class GroupSettings {
  private readonly entries = new Map<string, Entry>();

  constructor(private readonly queue: LocalQueue) {}

  restore(): void {
    const { backlog } = this.queue;
    // Where damage took the record that removed a setting, its successor, with the lower id, wins.
    for (const entry of backlog.lists.all(State.Group).sort((a, b) => a.id - b.id)) {
      if (this.entries.has(entry.attributes.group!)) backlog.remove(entry);
      else this.entries.set(entry.attributes.group!, entry);
    }
  }

  /** Whether any group may run more than one message at a time. */
  get parallel(): boolean {
    return this.entries.size > 0 || (this.queue.settings.perGroup?.concurrency ?? 1) > 1;
  }

  get(group: string): GroupSetting {
    return (this.entries.size > 0 && (this.entries.get(group)?.attributes.note as GroupSetting)) || NONE;
  }

  concurrency(group: string): number {
    return this.get(group).limits?.concurrency ?? this.queue.settings.perGroup?.concurrency ?? 1;
  }

  rateLimit(group: string): RateLimit | undefined {
    return this.get(group).limits?.rateLimit ?? this.queue.settings.perGroup?.rateLimit;
  }

  isStopped(group: string): boolean {
    const { paused, heldUntil } = this.get(group);
    return paused === true || heldUntil !== undefined;
  }

  change(group: string, change: GroupSetting): void {
    this.store(group, change);
    this.queue.backlog.groups.advance(group);
    this.queue.wake();
  }

  /** The time of this entry has come. */
  expire({ attributes: { group, time } }: Entry): void {
    const { backlog, host } = this.queue;
    this.store(group!, { heldUntil: undefined });
    backlog.groups.reopened(group!, host.clock.uptime() - (host.clock.now() - time));
  }

  /** Never shortens a hold. */
  holdUntil(group: string, time: number): void {
    if (time > (this.get(group).heldUntil ?? 0)) this.change(group, { heldUntil: time });
  }

  endHolds(): void {
    for (const group of [...this.entries.keys()]) this.change(group, { heldUntil: undefined });
  }

  /** The queue is being removed, with its entries. */
  clear(): void {
    this.entries.clear();
  }

  private store(group: string, change: GroupSetting): void {
    const { backlog } = this.queue;
    const note = { ...this.get(group), ...change };
    const entry = this.entries.get(group);
    if (note.limits || note.paused || note.heldUntil) {
      const time = note.heldUntil ?? Infinity;
      this.entries.set(group, backlog.putControl(entry, State.Group, { group, note, time }));
    } else if (entry) {
      this.entries.delete(group);
      backlog.remove(entry);
    }
  }
}
