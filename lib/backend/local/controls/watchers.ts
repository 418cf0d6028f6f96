import type { Cancel } from '../../../common/runtime/time.js';
import type { Watcher } from '../../backend.js';
import { type Entry, State } from '../entry.js';
import { infoOf, inspect, publicState } from '../inspect.js';
import type { QueueContext } from '../queue-context.js';

interface Watched {
  readonly watchers: Set<Watcher>;
  state: string | undefined;
}

/** The `watch` calls on one queue's messages. Each change is noted at once, and told when it is stored. */
export class Watchers {
  private readonly byEntry = new Map<Entry, Watched>();

  constructor(private readonly queue: QueueContext) {}

  get any(): boolean {
    return this.byEntry.size > 0;
  }

  has(entry: Entry): boolean {
    return this.any && this.byEntry.has(entry);
  }

  add(entry: Entry | undefined, watcher: Watcher): Cancel {
    const { backlog } = this.queue;
    const info = entry && inspect(this.queue, entry);
    if (!entry || !info) {
      watcher.next(undefined);
      return () => {};
    }
    const watched = this.byEntry.get(entry) ?? { watchers: new Set(), state: info.state };
    this.byEntry.set(entry, watched);
    watched.watchers.add(watcher);
    backlog.lists.onMove = this.moved;
    watcher.next(info);
    return () => {
      if (watched.watchers.delete(watcher) && watched.watchers.size === 0) this.byEntry.delete(entry);
      if (this.byEntry.size === 0) backlog.lists.onMove = undefined;
    };
  }

  /** Tells of the entry's progress, or of a state that has not been told yet. */
  changed(entry: Entry, progressed = false): void {
    const watched = this.byEntry.get(entry);
    if (!watched || (!progressed && watched.state === publicState(entry))) return;
    watched.state = publicState(entry);
    const { store } = this.queue;
    const watchers = [...watched.watchers];
    try {
      const body = entry.state === State.Gone ? undefined : store.read(entry);
      const info = body && infoOf(this.queue, entry, body);
      store.committer.afterStored(() => watchers.forEach((watcher) => watcher.next(info)));
    } catch (error) {
      store.committer.afterStored(() => watchers.forEach((watcher) => watcher.error(error)));
    }
  }

  /** The dispatcher tells of a start, since one that cannot be stored is taken back. */
  private readonly moved = (entry: Entry): void => {
    if (entry.state !== State.Running) this.changed(entry);
  };
}
