import { type Cancel, onNextTurn } from '../../../common/runtime/time.js';
import type { MessageInfo } from '../../../types/queue.js';
import type { Watcher } from '../../backend.js';
import { type Entry, State } from '../entry.js';
import { infoOf, inspect, publicState } from '../inspect.js';
import type { LocalQueue } from '../local-queue.js';

interface Watched {
  readonly watchers: Set<Watcher>;
  state: string | undefined;
  /** As last told, until the entry next moves. Progress reuses it, since to read a payload can take long. */
  info?: MessageInfo;
  /** Set for the turn of the event loop in which progress is told. `stale` says that there is newer. */
  progress?: 'told' | 'stale';
}

/** The `watch` calls on one queue's messages. Each change is noted at once, and told when it is stored. */
export class Watchers {
  private readonly byEntry = new Map<Entry, Watched>();

  constructor(private readonly queue: LocalQueue) {}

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
    const watched: Watched = this.byEntry.get(entry) ?? { watchers: new Set(), state: info.state };
    this.byEntry.set(entry, watched);
    watched.watchers.add(watcher);
    backlog.lists.onMove = this.moved;
    watcher.next(info);
    return () => {
      if (watched.watchers.delete(watcher) && watched.watchers.size === 0) this.byEntry.delete(entry);
      if (this.byEntry.size === 0) backlog.lists.onMove = undefined;
    };
  }

  /** Tells of the entry's state, unless that has been told. */
  changed(entry: Entry): void {
    const watched = this.byEntry.get(entry);
    if (!watched || watched.state === publicState(entry)) return;
    if (watched.progress) watched.progress = 'told';
    this.tell(entry, watched);
  }

  /** However often a handler reports or a part ends, watchers hear once in a turn of the event loop, and of the newest value. */
  progressed(entry: Entry): void {
    const watched = this.byEntry.get(entry);
    if (!watched) return;
    if (watched.progress) return void (watched.progress = 'stale');
    watched.progress = 'told';
    this.tell(entry, watched);
    const rested = (): void => {
      const stale = watched.progress === 'stale';
      watched.progress = undefined;
      if (stale && entry.state <= State.Running) this.progressed(entry);
    };
    this.queue.store.committer.afterStored(() => onNextTurn(rested));
  }

  private tell(entry: Entry, watched: Watched): void {
    const { committer } = this.queue.store;
    const watchers = [...watched.watchers];
    watched.state = publicState(entry);
    try {
      const info = (watched.info = this.read(entry, watched.info));
      committer.afterStored(() => watchers.forEach((watcher) => watcher.next(info)));
    } catch (error) {
      committer.afterStored(() => watchers.forEach((watcher) => watcher.error(error)));
    }
  }

  private read(entry: Entry, told: MessageInfo | undefined): MessageInfo | undefined {
    const { store, backlog, families } = this.queue;
    if (told) {
      const packed = entry.state === State.Running ? entry.lease!.progress : undefined;
      const parts = families.countsOf(entry);
      const steps = backlog.steps.names(entry);
      return {
        ...told,
        ...(parts && { parts }),
        ...(steps && { steps }),
        ...(packed !== undefined && { progress: store.serializer.unpack(packed) }),
      };
    }
    const body = entry.state === State.Gone ? undefined : store.read(entry);
    return body && infoOf(this.queue, entry, body);
  }

  /** The dispatcher tells of a start, since one that cannot be stored is taken back. */
  private readonly moved = (entry: Entry): void => {
    const watched = this.byEntry.get(entry);
    if (!watched) return;
    watched.info = undefined;
    if (entry.state !== State.Running) this.changed(entry);
  };
}
