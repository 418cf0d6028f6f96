// Removing a message is a write too, so a log that has filled its disk could never shrink. The file `reserve`
// holds the room for that. A write that finds the disk full takes what it needs from the file's end, and
// whatever room turns up goes back there first. So the file's size says what can still be afforded:
//
//   whole             everything
//   above its floor   no new messages, but handlers start and sets change
//   below its floor   only removals, outcomes and compaction
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { isDiskFull } from '../../common/describe.js';
import type { TinyMqError } from '../../common/errors.js';
import type { Room } from '../local/message-log.js';
import { type Disk, quietly, realDisk, storageError, thenClose, unlessMissing, writeAll } from './disk.js';

/** The unit of the reserve's margins. That of an empty log holds two. */
const BASE_BYTES = 256 * 1024;
/** A Remove record, and that with the Mark of a start. */
const REMOVE_BYTES = 20;
const DRAIN_BYTES = 64;

/** Random, because zeros take no room on a file system that compresses. */
let filler: Buffer | undefined;

/** What the reserve must cover. */
interface Load {
  readonly entries: number;
  /** The most that compaction has to write before it can delete a segment. */
  readonly movingBytes: number;
}

/** For the lock's small files, which a full disk must not stand in the way of. */
export function lendingDisk(dir: string): Disk {
  return new Reserve(realDisk, dir).lending(() => 0);
}

export class Reserve implements Room {
  /** Why new messages are refused. Set from when the disk is found full until the reserve is whole again. */
  shortage: TinyMqError | undefined;
  /** Both are given once the log is open. Until then, nothing is above the floor. */
  load = (): Load => ({ entries: Infinity, movingBytes: 0 });
  onShortage = (): void => {};
  /** Compaction is about to delete a segment, which is worth any write that it waits for. */
  freeing = false;
  private size = 0;
  private readonly path: string;
  /** How much can be published before the size needs another look. */
  private credit = 0;

  constructor(
    private readonly disk: Disk,
    private readonly dir: string,
    readonly baseBytes = BASE_BYTES,
  ) {
    this.path = join(dir, 'reserve');
  }

  /** Enough to remove every entry and then compact. */
  get floor(): number {
    const { entries, movingBytes } = this.load();
    return this.freeing ? 0 : this.baseBytes / 2 + REMOVE_BYTES * entries + movingBytes;
  }

  mayStart(): boolean {
    return !this.shortage || this.size >= this.floor || this.refill() || this.size >= this.floor;
  }

  /** Whether so many bytes can be written now. A move that stops halfway would use up the reserve for nothing. */
  affords(bytes: number): boolean {
    return this.refill() || this.size >= bytes + this.baseBytes / 4;
  }

  /** The disk, except that a call which finds it full draws on the reserve, down to `keep()` bytes. */
  lending(keep: () => number): Disk {
    const { disk } = this;
    const lend = <T>(bytes: number, call: () => T): T => {
      for (;;) {
        try {
          return call();
        } catch (error) {
          if (!this.release(error, bytes, keep())) throw error;
        }
      }
    };
    return {
      ...disk,
      open: (path, flags) => lend(0, () => disk.open(path, flags)),
      mkdir: (dir, mode) => lend(0, () => disk.mkdir(dir, mode)),
      write: (fd, buffer, offset, length, at) =>
        lend(length, () => disk.write(fd, buffer, offset, length, at)),
    };
  }

  /** If `error` says that the disk is full, frees room for `bytes`. Tells whether the call is worth repeating. */
  release(error: unknown, bytes = 0, keep = 0): boolean {
    if (!isDiskFull(error)) return false;
    this.runShort(error);
    const freed = quietly(() =>
      this.using((fd) => {
        const size = Math.floor(Math.max(keep, this.size - bytes - this.baseBytes / 8));
        if (size >= this.size) return false;
        this.disk.truncate(fd, size);
        this.size = size;
        return true;
      }),
    );
    return freed === true;
  }

  /** Throws unless the reserve can grow to cover a write that adds up to `count` entries. */
  cover(count: number, bytes: number): void {
    this.credit -= DRAIN_BYTES * count + bytes;
    if ((this.credit < 0 || this.shortage) && !this.refill(bytes)) throw this.shortage!;
  }

  /** Brings the file to the size that the load needs, with `extraBytes` more. Tells whether it is whole. */
  refill(extraBytes = 0): boolean {
    const { baseBytes, disk, shortage } = this;
    const { entries, movingBytes } = this.load();
    const wanted = 2 * baseBytes + DRAIN_BYTES * entries + movingBytes + extraBytes;
    try {
      this.using((fd) => {
        // A shortage ends only with room to spare, or each publish would end one and begin the next.
        this.grow(fd, shortage ? wanted + baseBytes : wanted);
        if (this.size > (shortage ? wanted : 4 * wanted)) disk.truncate(fd, (this.size = wanted));
      }, true);
    } catch (error) {
      // Any other fault is for the log's own writes to find, which may well work.
      if (isDiskFull(error)) {
        this.runShort(error);
        return false;
      }
    }
    this.shortage = undefined;
    this.credit = baseBytes;
    return true;
  }

  private grow(fd: number, size: number): void {
    filler ??= randomBytes(BASE_BYTES);
    try {
      for (let at = this.size; at < size; at += filler.length) {
        writeAll(this.disk, fd, filler, Math.min(filler.length, size - at), at);
      }
    } finally {
      this.size = this.disk.size(fd);
    }
  }

  private runShort(error: unknown): void {
    this.shortage ??= storageError('write to', this.dir, error);
    this.onShortage();
  }

  /** The file is not kept open, so that deleting it by hand frees its room. */
  private using<T>(use: (fd: number) => T, create = false): T {
    const { disk, path } = this;
    const open = (): number => disk.open(path, 'r+');
    this.size = 0;
    return thenClose(disk, create ? (unlessMissing(open) ?? disk.open(path, 'w+')) : open(), (fd) => {
      this.size = disk.size(fd);
      return use(fd);
    });
  }
}
