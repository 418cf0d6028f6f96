import { join } from 'node:path';
import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import { type Body, type Entry, State } from '../../local/entry.js';
import type { MessageLog, Rewrite } from '../../local/message-log.js';
import { type Disk, ensureDir, storageError } from '../disk.js';
import { FrameWriter } from '../frames.js';
import type { Reserve } from '../reserve.js';
import type { Folder } from '../salvage.js';
import { BodyReader } from './body-reader.js';
import { Compactor } from './compactor.js';
import { Head } from './head.js';
import { noteNewest } from './newest-segment.js';
import { AFTER_SETS, Chain, Type, writeMark, writeNumber, writePut } from './records.js';
import { ID_BLOCK, recover, type Recovered } from './recovery.js';
import { disown, Segment } from './segments.js';
import type { SetLog } from './set-log.js';

/** Leaves the sync itself half of the promised second. */
const SYNC_INTERVAL_MS = 500;
/** The most that a shutdown writes again in order to leave no record of a set behind. */
const MAX_REWRITE_AT_CLOSE = 8 * 1024 * 1024;

export interface LogOptions {
  readonly fsync: 'interval' | 'always';
  readonly segmentBytes: number;
}

/** What one write did to an entry's body: stored it at `offset`, or without a body, removed it. */
interface Placement {
  readonly entry: Entry;
  readonly body: Body | undefined;
  readonly offset: number;
  readonly size: number;
}

function hasEnded({ state }: Entry): boolean {
  return state === State.Gone || state === State.Completed || state === State.Dead || state === State.Step;
}

/** An append-only log in numbered segments. */
export class FileLog implements MessageLog {
  /** Oldest first. */
  readonly segments: Segment[];
  readonly segmentBytes: number;
  readonly sets: SetLog;
  compactor!: Compactor;
  /** Has the next commit begin a new segment. */
  mustRoll = false;
  private readonly disk: Disk;
  /** Whether the write under way must leave the reserve alone. */
  private sparing = false;
  private readonly out: FrameWriter;
  private readonly bodies: BodyReader;
  private readonly queueTexts = new Map<string, string>();
  /** Made at the first write, so that a boot needs no disk space. Old segments are never appended to. */
  private head: Head | undefined;
  private cancelSyncTimer: Cancel | undefined;
  private lastWriteBytes = 0;
  private closed = false;

  static async open(folder: Folder, room: Reserve, options: LogOptions): Promise<FileLog> {
    const dir = join(folder.dir, 'log');
    await ensureDir(folder.disk, dir);
    return new FileLog(folder, room, dir, options, await recover(folder, dir));
  }

  private constructor(
    private readonly folder: Folder,
    readonly room: Reserve,
    private readonly dir: string,
    private readonly options: LogOptions,
    readonly recovered: Recovered,
  ) {
    this.segments = recovered.segments;
    this.sets = recovered.sets;
    this.segmentBytes = options.segmentBytes;
    this.disk = room.lending(() => (this.sparing ? Infinity : 0));
    this.out = new FrameWriter(this.disk);
    this.bodies = new BodyReader(folder);
  }

  get dirty(): boolean {
    return this.sets.dirty || this.mustRoll;
  }

  get written(): boolean {
    return this.head !== undefined;
  }

  attach(rewrite: Rewrite): void {
    this.sets.sync = async () => {
      await rewrite([]);
      await this.head?.sync().catch((error) => this.rethrow(error));
    };
    this.compactor = new Compactor(this.folder, this, rewrite);
    this.room.onShortage = () => this.compactor.squeeze();
    this.room.load = () => ({
      entries: this.recovered.index.size,
      movingBytes: this.segments.reduce((most, { liveBytes }) => Math.max(most, liveBytes), 0),
    });
    this.compactor.poke();
  }

  prepare(nextId: number): Promise<void> | undefined {
    const { head } = this;
    const full = !head || this.mustRoll || head.segment.size >= this.segmentBytes || nextId > head.idLimit;
    if (!full && !head.needsMending) return undefined;
    return (full ? this.roll(nextId) : head.sync()).catch((error) => this.rethrow(error));
  }

  write(changes: readonly Entry[], atomic: boolean, refusable: boolean): Promise<void> | undefined {
    const head = this.head!;
    const start = head.segment.size;
    let placements!: Placement[];
    let setRecords = 0;
    this.sparing = refusable;
    try {
      head.append(() => {
        setRecords = this.sets.encode(this.out);
        if (setRecords > 0) head.segment.holdsSets = true;
        placements = this.encode(changes, atomic, head.segment);
        if (refusable) this.room.cover(placements.length, this.out.position - start);
      });
      this.sparing = true;
      if (this.options.fsync === 'always' && !this.room.shortage)
        head.keepPadded(Math.ceil(this.segmentBytes / 16));
    } catch (error) {
      this.rethrow(error);
    } finally {
      this.sparing = false;
    }
    this.lastWriteBytes = head.segment.size - start;
    if (this.options.fsync === 'interval') {
      // Publishers wait while a full segment is synced, so most of it is synced just before.
      const nearlyFull = 0.8 * this.segmentBytes;
      if (start < nearlyFull && head.segment.size >= nearlyFull) void this.syncInBackground();
      this.cancelSyncTimer ??= realTimer(SYNC_INTERVAL_MS, () => void this.syncInBackground());
      return void this.settle(head.segment, placements, setRecords);
    }
    return head.sync().then(
      () => this.settle(head.segment, placements, setRecords),
      (error) => {
        head.cutTo(start);
        this.rethrow(error);
      },
    );
  }

  read(entry: Entry): Body | undefined {
    return this.bodies.read(entry);
  }

  /** Saves the segment's changes to sets, puts every write so far on the disk, and lets go of the segment. */
  async beforeDelete(segment: Segment): Promise<void> {
    if (segment.holdsSets) {
      this.room.freeing = true;
      await this.sets.save().finally(() => (this.room.freeing = false));
    }
    await this.head?.sync();
    await this.bodies.release(segment);
  }

  /** For a shutdown, so that an earlier release can open the folder. Reports rather than rejects. */
  async dropSetRecords(): Promise<void> {
    const upToLast = this.segments.slice(0, this.segments.findLastIndex(({ holdsSets }) => holdsSets) + 1);
    const liveBytes = upToLast.reduce((sum, segment) => sum + segment.liveBytes, 0);
    if (upToLast.length === 0 || liveBytes > MAX_REWRITE_AT_CLOSE) return;
    this.mustRoll = true;
    for (const segment of upToLast) segment.unwanted ||= segment.holdsSets;
    // The committer reports a failed write.
    await this.sets.sync().then(
      () => this.compactor.run(),
      () => {},
    );
    this.mustRoll = false;
  }

  /** What the interval timer does. Reports rather than rejects. */
  async syncInBackground(): Promise<void> {
    const { head } = this;
    const alreadyFailing = head?.needsMending;
    this.cancelSyncTimer?.();
    this.cancelSyncTimer = undefined;
    try {
      await head?.sync();
      // While another sync is due, a note would only give the end of a full segment one more to wait for.
      if (!this.closed && !this.cancelSyncTimer && !this.room.shortage) head?.noteSynced();
    } catch (error) {
      const failure = storageError('sync', this.dir, error);
      if (!alreadyFailing)
        this.folder.reporter.fault('Recent messages may not survive a power cut yet', failure);
      if (this.closed) return;
      this.cancelSyncTimer ??= realTimer(SYNC_INTERVAL_MS, () => void this.syncInBackground(), false);
    }
  }

  async close(nextId: number): Promise<void> {
    const { head } = this;
    this.closed = true;
    this.cancelSyncTimer?.();
    try {
      // A failed sync is mended by the next, so a passing fault costs nothing.
      await head?.sync().catch(() => head.sync());
      head?.append(() => writeNumber(this.out, Type.Closed, nextId));
      await head?.sync();
    } catch (error) {
      this.folder.reporter.fault('The log did not close cleanly', storageError('write to', this.dir, error));
    }
    await head?.close();
    if (head) this.room.refill();
    await this.bodies.release();
  }

  private encode(changes: readonly Entry[], atomic: boolean, segment: Segment): Placement[] {
    const { out } = this;
    const placements: Placement[] = [];
    // Left out first, or the chain would point to records that are not there.
    const entries = changes.filter((entry) => entry.needsRecord);
    for (let i = 0; i < entries.length; i++) {
      const entry = entries[i];
      const { body } = entry;
      const chain = atomic ? (i > 0 ? Chain.ToPrevious : 0) | (i < entries.length - 1 ? Chain.ToNext : 0) : 0;
      const flags = segment.holdsSets && hasEnded(entry) ? chain | AFTER_SETS : chain;
      const offset = out.position;
      if (entry.state === State.Gone) {
        writeNumber(out, Type.Remove, entry.id, flags);
        placements.push({ entry, body: undefined, offset, size: 0 });
      } else if (body) {
        writePut(out, entry, body, this.queueText(entry.queue), flags);
        placements.push({ entry, body, offset, size: out.position - offset });
      } else {
        writeMark(out, entry, flags);
      }
    }
    return placements;
  }

  private settle(segment: Segment, placements: Placement[], setRecords: number): void {
    this.sets.written(setRecords);
    for (const { entry, body, offset, size } of placements) {
      if (body) segment.adopt(entry, offset, size);
      else disown(entry);
      // During a sync the entry may have been given a newer body, which the next write stores.
      if (entry.body === body) entry.body = undefined;
    }
    this.compactor.poke();
  }

  private async roll(nextId: number): Promise<void> {
    const old = this.head;
    if (old) {
      await old.seal();
      this.head = undefined;
    }
    const { number = 0, sealedSize = 0 } = this.segments.at(-1) ?? {};
    const segment = new Segment(this.dir, number + 1);
    this.head = await Head.create(this.disk, this.out, segment, nextId + ID_BLOCK, sealedSize);
    this.segments.push(segment);
    this.mustRoll = false;
    noteNewest(this.folder, segment);
    await this.compactor.catchUp(this.lastWriteBytes);
  }

  private queueText(queue: string): string {
    // Throwaway queues must leave nothing behind.
    if (this.queueTexts.size > 1000) this.queueTexts.clear();
    let text = this.queueTexts.get(queue);
    if (text === undefined) this.queueTexts.set(queue, (text = JSON.stringify(queue)));
    return text;
  }

  private rethrow(error: unknown): never {
    throw storageError('write to', this.dir, error);
  }
}
