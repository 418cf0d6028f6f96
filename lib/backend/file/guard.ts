import { basename, dirname, join } from 'node:path';
import { describeError, show } from '../../common/describe.js';
import { StorageError } from '../../common/errors.js';
import { RESOLVED } from '../../common/runtime/pacer.js';
import { type Cancel, realTimer, realUptime, sleep } from '../../common/runtime/time.js';
import type { Host } from '../backend.js';
import { type Disk, quietly, realDisk } from './disk.js';
import { KnownFiles } from './known-files.js';
import { type FolderLock, lockFolder } from './lock.js';

const CHECK_MS = 200;
/** Nothing is written on the word of an older check than this, however late the timer is. */
const TRUST_MS = 300;

/**
 * Holds a data folder's lock, and is the disk for as long as the folder stays ours. The system goes on
 * taking writes to a file that has been deleted, and nothing keeps a second owner from a path whose lock
 * is gone. So a timer checks the lock and the files, and every call that names a path checks the lock.
 */
export class FolderGuard {
  lock: FolderLock | undefined;
  /** Once set, every change to the folder fails with it. */
  private lost: StorageError | undefined;
  private readonly watched = new Map<string, KnownFiles>();
  private readonly writing = new Map<number, string>();
  private previousStopsAt = 0;
  private checkedAt = 0;
  private cancelTimer: Cancel | undefined;

  readonly disk: Disk = {
    ...realDisk,
    open: (path, flags) => {
      const files = this.beforeUsing(path);
      if (flags === 'r+') files?.check(path);
      const fd = realDisk.open(path, flags);
      if (flags === 'r') {
        files?.add(path);
      } else {
        files?.beginWriting(path, fd);
        this.writing.set(fd, path);
      }
      return fd;
    },
    close: (fd) => {
      const path = this.writing.get(fd);
      if (this.writing.delete(fd)) this.filesAt(path!)?.endWriting(path!);
      realDisk.close(fd);
    },
    write: (fd, buffer, offset, length, position) => {
      this.assertRecentlyOurs();
      return realDisk.write(fd, buffer, offset, length, position);
    },
    truncate: (fd, size) => {
      this.assertRecentlyOurs();
      realDisk.truncate(fd, size);
    },
    sync: (fd) => realDisk.sync(fd).then(() => this.assertRecentlyOurs()),
    mkdir: (dir, mode) => {
      this.assertLocked();
      return realDisk.mkdir(dir, mode);
    },
    rename: async (from, to) => {
      const files = this.beforeUsing(from);
      files?.delete(from);
      files?.delete(to);
      await realDisk.rename(from, to);
      files?.add(to);
    },
    remove: async (path) => {
      this.beforeUsing(path)?.delete(path);
      await realDisk.remove(path);
    },
  };

  constructor(
    private readonly dir: string,
    private readonly host: Host,
    private readonly lockTimeoutMs: number,
  ) {
    this.watch(join(dir, 'log'), (path) => this.lose(`its file ${show(`log/${basename(path)}`)}`));
  }

  async acquire(): Promise<void> {
    this.lock = await lockFolder(this.dir, this.lockTimeoutMs, this.host.guest);
    if (!this.lock.previousEnded) this.previousStopsAt = realUptime() + TRUST_MS;
    if (this.lock.fallbackCause) this.warnOfFallback(this.lock.fallbackCause);
    this.checkRegularly();
  }

  async release(): Promise<void> {
    this.cancelTimer?.();
    quietly(() => this.check());
    await this.lock?.release();
  }

  /** Calls `onLost` when a file that has been opened in `dir` is deleted, moved or replaced by others. */
  watch(dir: string, onLost: (path: string) => void): void {
    this.watched.set(dir, new KnownFiles(dir, onLost));
  }

  /** An owner whose lock was deleted or taken goes on appending to its open segment until it notices. */
  get previousOwnerMayWrite(): boolean {
    return realUptime() < this.previousStopsAt;
  }

  /** Forgets the files that have been read so far, which the caller must read again. */
  async waitForPreviousOwner(): Promise<void> {
    for (const files of this.watched.values()) files.clear();
    while (this.previousOwnerMayWrite) await sleep(this.previousStopsAt - realUptime());
  }

  private checkRegularly(): void {
    this.cancelTimer = realTimer(CHECK_MS, () => this.checkRegularly(), false);
    // If the disk cannot answer, the next write asks again and fails.
    quietly(() => this.check());
  }

  private check(): void {
    const start = realUptime();
    this.assertLocked();
    for (const files of this.watched.values()) files.checkAll();
    this.checkedAt = start;
  }

  /** Costs no system call while the timer is on time. */
  private assertRecentlyOurs(): void {
    if (realUptime() - this.checkedAt > TRUST_MS) this.check();
    if (this.lost) throw this.lost;
  }

  private assertLocked(): void {
    if (!this.lost && this.lock?.isHeld() === false) this.lose('the folder or its lock');
    if (this.lost) throw this.lost;
  }

  private beforeUsing(path: string): KnownFiles | undefined {
    this.assertLocked();
    return this.filesAt(path);
  }

  private filesAt(path: string): KnownFiles | undefined {
    return this.watched.get(dirname(path));
  }

  private lose(what: string): void {
    if (this.lost) return;
    this.lost = new StorageError(
      `Nothing more can be stored in ${show(this.dir)}: ${what} was deleted, moved or replaced while the ` +
        'application ran. Put back what can be put back, then restart the application.',
    );
    // Not from within a write, as a listener may call the library.
    void RESOLVED.then(() => this.host.reporter.fault('The data folder is lost', this.lost));
  }

  private warnOfFallback(cause: unknown): void {
    this.host.reporter.warn(
      `The data folder ${show(this.dir)} cannot hold a socket (${show(describeError(cause).message)}), so ` +
        'it has a fallback lock. A process in another container can take the folder while this one is paused ' +
        'or blocked for two seconds, and this one then stops storing. In production, use a local disk or a ' +
        'named volume.',
    );
  }
}
