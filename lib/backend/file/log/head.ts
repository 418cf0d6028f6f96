import { dirname } from 'node:path';
import { Turns } from '../../../common/runtime/promises.js';
import { type Disk, quietly, writeAll } from '../disk.js';
import type { FrameWriter } from '../frames.js';
import { copySpan } from '../salvage.js';
import { PAD, Type, writeHeader, writeNumber } from './records.js';
import type { Segment } from './segments.js';

/** The segment being written: appends to it, syncs it, and mends it after either has failed. */
export class Head {
  private synced = 0;
  /** How much of `synced` a record in the file tells of. */
  private recorded = 0;
  /** Bytes of a write that does not count may lie past the segment's size. */
  private torn = false;
  /** A sync failed. The kernel may have dropped the data, and would report the next sync as a success. */
  private doubtful = false;
  private paddedEnd = 0;
  private readonly syncs = new Turns();
  private closed = false;

  /** The header is on the disk before any id is used, so that its reservation survives a power cut. */
  static async create(
    disk: Disk,
    out: FrameWriter,
    segment: Segment,
    idLimit: number,
    previousSize: number,
  ): Promise<Head> {
    const head = new Head(disk, out, segment, idLimit, disk.open(segment.path, 'w+'));
    try {
      head.append(() => writeHeader(out, idLimit, previousSize));
      await head.sync();
      head.recorded = head.synced;
      await disk.syncDir(dirname(segment.path));
      return head;
    } catch (error) {
      await head.close();
      throw error;
    }
  }

  private constructor(
    private readonly disk: Disk,
    private readonly out: FrameWriter,
    readonly segment: Segment,
    readonly idLimit: number,
    private readonly fd: number,
  ) {}

  /** If so, `sync` must succeed before the next `append`. */
  get needsMending(): boolean {
    return this.torn || this.doubtful;
  }

  get unsynced(): boolean {
    return this.synced < this.segment.size || this.needsMending;
  }

  /** Appends the frames that `write` builds: all of them, or none if it throws. */
  append(write: () => void): void {
    const { out, segment, synced } = this;
    try {
      out.seek(this.fd, segment.size);
      if (synced > this.recorded) writeNumber(out, Type.Synced, synced);
      write();
      out.flush();
    } catch (error) {
      this.cutTo(segment.size);
      throw error;
    }
    segment.size = out.position;
    this.recorded = synced;
  }

  /** Records how much is synced without waiting for the next write, so that zeros there are not taken for a hole. */
  noteSynced(): void {
    if (!this.closed && !this.needsMending) quietly(() => this.append(() => {}));
  }

  /**
   * Once the records have used up the padding, lays `bytes` more. Syncing bytes that overwrite others is
   * faster than syncing a file that has grown, as the file system has no size to commit.
   */
  keepPadded(bytes: number): void {
    const { size } = this.segment;
    if (size <= this.paddedEnd) return;
    this.paddedEnd = size + bytes;
    // A failure costs only speed, and if the fault lasts, the next write of records meets it.
    quietly(() => writeAll(this.disk, this.fd, Buffer.alloc(bytes, PAD), bytes, size));
  }

  /** Takes back what was appended from `size` on. */
  cutTo(size: number): void {
    this.segment.size = size;
    this.recorded = this.paddedEnd = 0;
    this.torn = true;
    // The next sync tries again. Trying now keeps a rejected publish from returning after a kill.
    quietly(() => this.disk.truncate(this.fd, size));
  }

  /** Resolves once all that has been appended is on the disk. */
  sync(): Promise<void> {
    return this.syncs.take(() => (this.unsynced && !this.closed ? this.syncNow() : undefined));
  }

  /** Ends a segment that another will follow. */
  async seal(): Promise<void> {
    await this.sync();
    // Not its size, to which `noteSynced` may have added meanwhile.
    this.segment.sealedSize = this.synced;
    // Records that the whole segment is on the disk.
    this.append(() => {});
    await this.close();
  }

  async close(): Promise<void> {
    await this.syncs.ended;
    this.closed = true;
    const { disk, fd, segment } = this;
    // What matters has been synced, or its failure reported.
    if (this.paddedEnd > segment.size) quietly(() => disk.truncate(fd, segment.size));
    quietly(() => disk.close(fd));
  }

  private async syncNow(): Promise<void> {
    const { disk, fd, torn } = this;
    const { size } = this.segment;
    if (torn) disk.truncate(fd, size);
    if (this.doubtful) copySpan(disk, fd, { start: this.synced, end: size }, fd, this.synced);
    try {
      await disk.sync(fd);
    } catch (error) {
      this.doubtful = true;
      throw error;
    }
    this.synced = size;
    this.doubtful = false;
    if (torn) this.torn = false;
  }
}
