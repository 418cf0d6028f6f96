import { join } from 'node:path';
import { show } from '../../common/describe.js';
import { within } from '../../common/runtime/time.js';
import {
  type Entrance,
  type Host,
  Phase,
  type QueueOverview,
  type Receive,
  type TopicBus,
  type SetCopy,
  type SetStore,
} from '../backend.js';
import { overviewOf } from '../local/inspect.js';
import { copying, LocalStorage } from '../local/local-storage.js';
import { DeclaredQueues } from './declared-queues.js';
import { ensureDir, storageError } from './disk.js';
import { Hints } from './hints.js';
import { type LogOptions, FileLog } from './log/file-log.js';
import { PRIVATE } from './permissions.js';
import { Reserve } from './reserve.js';
import type { Folder } from './salvage.js';
import { FileSets } from './sets/file-sets.js';
import { SubscriptionRecord } from './subscriptions.js';

const LAST_COMPACTION_MS = 5000;

interface FileStorageOptions extends LogOptions, Omit<Folder, 'reporter'> {
  /** Tests with small segments make the reserve's margins small too. */
  readonly reserveBytes?: number;
}

/** The local scheduler with a log behind it, and sets, in a folder that it has locked. */
export class FileStorage extends LocalStorage {
  readonly entrance: Entrance | undefined;
  private readonly sets: FileSets;
  private readonly subscriptions: SubscriptionRecord;
  /** Only a folder that guests can use has the record. */
  private readonly declaredQueues: DeclaredQueues | undefined;

  static async open(host: Host, options: FileStorageOptions): Promise<FileStorage> {
    const { dir, guard } = options;
    const reserve = new Reserve(options.disk, dir, options.reserveBytes);
    const disk = reserve.lending(() => reserve.floor);
    const hints = new Hints(disk);
    const folder = { dir, disk, guard, reporter: host.reporter };
    try {
      // A folder that was there already is the user's, and may hold files that belong in git.
      if (await ensureDir(disk, dir, PRIVATE)) hints.write(join(dir, '.gitignore'), '*\n');
      await guard?.acquire();
      const location = `the ${disk.list(dir).includes('log') ? '' : 'new '}folder ${show(dir)}`;
      const log = await FileLog.open(folder, reserve, options);
      const storage = new FileStorage(host, folder, location, log, hints);
      await storage.sets.emptyLog();
      return storage;
    } catch (error) {
      hints.close();
      await guard?.release();
      throw storageError('open the data folder', dir, error);
    }
  }

  private constructor(
    host: Host,
    private readonly folder: Folder,
    readonly location: string,
    readonly log: FileLog,
    private readonly hints: Hints,
  ) {
    super(host, copying(host), log);
    this.entrance = folder.guard?.lock?.entrance;
    this.sets = new FileSets(folder, log.sets);
    this.subscriptions = new SubscriptionRecord(host, folder);
    this.declaredQueues = this.entrance && new DeclaredQueues(folder.dir, hints);
  }

  /** A guest that serves itself also tells of the queues that the stopped application declares. */
  override async overview(): Promise<QueueOverview[]> {
    const known = await super.overview();
    if (!this.host.guest) return known;
    const { names } = this.declaredQueues!;
    const declared = Array.from(names, (name) => ({ ...overviewOf(this.stored(name)), declared: true }));
    return [...declared, ...known.filter(({ name }) => !names.has(name))];
  }

  override async removeQueue(name: string): Promise<void> {
    await super.removeQueue(name);
    this.declaredQueues?.forget(name);
  }

  override topics(receive: Receive): TopicBus {
    return this.subscriptions.follow(super.topics(receive));
  }

  openSet(name: string, copy: SetCopy): Promise<SetStore> {
    return this.sets.open(name, copy);
  }

  override phaseChanged(): Promise<void> {
    const { phase, guest } = this.host;
    if (phase === Phase.Draining) this.folder.guard?.lock?.announceClosing();
    if (!guest && (phase === Phase.Standby || phase === Phase.Running)) {
      this.declaredQueues?.record(
        [...this.queues.values()].flatMap(({ name, declared }) => (declared ? name : [])),
      );
    }
    void this.subscriptions.save();
    return super.phaseChanged();
  }

  override async close(): Promise<void> {
    if (await this.sets.emptyLog()) await this.log.dropSetRecords();
    // The command ends before compaction's timer, and may have been run in order to free the disk.
    if (this.host.guest && this.log.written) await within(LAST_COMPACTION_MS, this.log.compactor.run());
    await this.log.compactor.stop();
    await super.close();
    await this.sets.close();
    await this.subscriptions.save();
    this.hints.close();
    await this.folder.guard?.release();
  }
}
