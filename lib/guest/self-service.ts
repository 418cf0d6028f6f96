import {
  type Host,
  Phase,
  type QueueSettings,
  type Storage,
  type TinyMqBackend,
} from '../backend/backend.js';
import { isWanted } from '../backend/file/lock/wanted.js';
import { readSubscriptions, type Subscriptions } from '../backend/file/subscriptions.js';
import { type Cancel, realTimer } from '../common/runtime/time.js';
import { Sets } from '../set/sets.js';
import { GuestServer } from './server.js';

const POLL_MS = 25;
/** A guest that is suspended or blocked cannot hand the folder over, so it keeps it only while it uses it. */
const QUIET_MS = 2000;

/** What the guest's own code declares. It counts only while no application owns the folder. */
export interface Declarations {
  readonly queues: Map<string, QueueSettings>;
  readonly subscriptions: Subscriptions;
}

/** A guest as the owner of a folder that nobody else owns. It connects to itself as any other guest does. */
export class SelfService {
  private readonly sets: Sets;
  private readonly server: GuestServer;
  private cancelTimer: Cancel | undefined;
  private closing: Promise<void> | undefined;

  /** Rejects with `DataDirLockedError` if the folder has an owner. */
  static async open(backend: TinyMqBackend, guest: Host, declared: Declarations): Promise<SelfService> {
    // It never gets past booting, so no publish waits for room that no handler would make.
    const host = { ...guest, phase: Phase.Booting as Phase, handling: false };
    return new SelfService(host, await backend.open(host), declared);
  }

  private constructor(
    private readonly host: Host & { phase: Phase },
    private readonly storage: Storage,
    private readonly declared: Declarations,
  ) {
    const entrance = storage.entrance!;
    const bus = storage.topics(() => undefined);
    for (const name of declared.queues.keys()) this.declare(name);
    // The application's last boot says who subscribes. Before its first, the guest's code is all there is.
    let subscriptions: Subscriptions | undefined;
    const bound: Subscriptions = new Map();
    const unbind = (name: string): void => void (bound.delete(name) && bus.unbind(name));
    const publish: typeof bus.publish = (...args) => {
      // Read only now, so that a record that cannot be read stands in the way of nothing else.
      const wanted = (subscriptions ??= readSubscriptions(entrance.dir) ?? declared.subscriptions);
      for (const name of bound.keys()) if (!wanted.has(name)) unbind(name);
      for (const [name, patterns] of wanted) {
        if (bound.get(name) === patterns) continue;
        storage.stored(name);
        bus.bind(name, patterns);
        bound.set(name, patterns);
      }
      return bus.publish(...args);
    };
    const removeQueue = (name: string): Promise<void> => {
      unbind(name);
      return storage.removeQueue(name);
    };
    this.sets = new Sets(host, storage, 0);
    this.server = new GuestServer(entrance, { host, storage, sets: this.sets, publish, removeQueue });
    entrance.receive = this.server.accept;
    // A script that ends without closing must not break the calls of other guests.
    process.once('beforeExit', this.leave);
    this.watch();
  }

  /** Follows a queue's declaration: new, changed or taken back. */
  declare(name: string): void {
    if (this.closing) return;
    const settings = this.declared.queues.get(name);
    if (settings) this.storage.stored(name).configure(settings);
    else this.storage.undeclare(name);
  }

  close(): Promise<void> {
    return (this.closing ??= this.release());
  }

  private readonly leave = (): void => void this.close();

  private watch(): void {
    if (isWanted(this.storage.entrance!.dir) || this.server.quietMs > QUIET_MS) this.leave();
    else this.cancelTimer = realTimer(POLL_MS, () => this.watch(), false);
  }

  private async release(): Promise<void> {
    this.cancelTimer?.();
    process.off('beforeExit', this.leave);
    await this.server.close();
    this.host.phase = Phase.Draining;
    await this.storage.phaseChanged();
    this.host.phase = Phase.Closed;
    await this.sets.close();
    await this.storage.close();
  }
}
