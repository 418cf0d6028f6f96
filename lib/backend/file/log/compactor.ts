import { Turns } from '../../../common/runtime/promises.js';
import { type Cancel, realTimer } from '../../../common/runtime/time.js';
import type { Entry } from '../../local/entry.js';
import type { Rewrite } from '../../local/message-log.js';
import { removeDurably } from '../disk.js';
import type { Folder } from '../salvage.js';
import type { FileLog } from './file-log.js';
import type { Segment } from './segments.js';

/** How long after a write the compactor looks for work. */
const CHECK_MS = 100;
const RETRY_MS = 1000;
const SLICE_BYTES = 256 * 1024;
/** Compaction begins when the log is this many times its live data, plus the slack. */
const START_RATIO = 1.75;
/** From here on, writers wait for it. With the segment being written, this is the documented bound. */
const LIMIT_RATIO = 2;
const SLACK_SEGMENTS = 2;
/** Past the limit, this many live bytes are moved for each byte of other writes. */
const CATCH_UP_FACTOR = 4;
/** The share of a segment that each file counts as, so that the small ones of many restarts go too. */
const FILE_WEIGHT = 1 / 16;
/** On a full disk there is no slack, and a smaller share of waste is worth moving all the rest for. */
const SQUEEZE_RATIO = 1 + 1 / 32;
/** A segment's header and notes of syncs, which no move gets rid of. */
const OVERHEAD_BYTES = 128;

/**
 * Frees disk space in the background. Segments go strictly oldest first, so a `Remove` always outlives
 * the `Put` it cancels. What is still live in the oldest one is first written again at the head.
 */
export class Compactor {
  private cancelTimer: Cancel | undefined;
  private running: Promise<void> | undefined;
  private readonly deletions = new Turns();
  private caughtUpBytes = 0;
  /** The number of the newest segment when the disk was last found full. */
  private squeezeUpTo = 0;
  private poked = false;
  private failing = false;
  private stopped = false;

  constructor(
    private readonly folder: Folder,
    private readonly log: FileLog,
    private readonly rewrite: Rewrite,
  ) {}

  /** Says that the log has changed. */
  poke(delayMs = CHECK_MS): void {
    this.poked = true;
    if (this.cancelTimer || this.running || this.stopped) return;
    this.cancelTimer = realTimer(delayMs, () => void this.run(), false);
  }

  /** Says that the disk is full. */
  squeeze(): void {
    this.squeezeUpTo = this.log.segments.at(-1)?.number ?? 0;
    this.poke();
  }

  /** Does all that is worth doing now. Reports rather than rejects. */
  run(): Promise<void> {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    return (this.running ??= this.compact()
      .then(
        () => void (this.failing = false),
        (error) => {
          if (!this.failing) this.folder.reporter.fault('Could not free disk space; will try again', error);
          this.failing = true;
        },
      )
      .then(() => {
        this.running = undefined;
        if (this.failing || this.poked) this.poke(this.failing ? RETRY_MS : CHECK_MS);
      }));
  }

  /**
   * For writers to wait on between segments. The background moves a slice for each commit, however large
   * the commits are, so it can fall behind. Then this adds enough to the next commit to gain on them.
   * It never waits for a commit, as the commit is waiting for it, and leaves faults for `run` to report.
   */
  async catchUp(lastWriteBytes: number): Promise<void> {
    const othersBytes = lastWriteBytes - this.caughtUpBytes;
    this.caughtUpBytes = 0;
    if (this.failing || this.excess(LIMIT_RATIO) <= 0) return;
    await this.deleteUnused().catch(() => {});
    if (this.stopped || this.excess(LIMIT_RATIO) <= 0) return;
    const { segments, segmentBytes } = this.log;
    const budget = Math.max(segmentBytes / 2, CATCH_UP_FACTOR * othersBytes);
    let excess = this.excess(START_RATIO);
    for (const segment of segments.slice(0, -1)) {
      if (this.caughtUpBytes >= budget || excess <= 0) break;
      if (!this.log.room.refill(this.caughtUpBytes + segment.liveBytes)) break;
      this.caughtUpBytes += segment.liveBytes;
      excess -= this.weight(segment) - segment.liveBytes;
      this.rewrite([...this.entriesIn(segment)]).catch(() => {});
    }
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.cancelTimer?.();
    await this.running;
    await this.deletions.ended;
  }

  private async compact(): Promise<void> {
    this.poked = false;
    for (;;) {
      await this.deleteUnused();
      const { segments, room } = this.log;
      // Asking also fits the reserve to the log, and gives it the room that has just been freed.
      if (this.stopped || segments.length === 0 || !room.affords(segments[0].liveBytes)) return;
      const squeezing = this.squeezing();
      if (squeezing && !this.oldest()) {
        this.log.mustRoll = true;
        await this.rewrite([]);
      }
      const oldest = this.oldest();
      const unwanted = segments.slice(0, -1).some((segment) => segment.unwanted);
      if (!oldest || !(unwanted || squeezing || this.excess(START_RATIO) > 0)) return;
      await this.evacuate(oldest);
      if (oldest.liveBytes > 0) return;
    }
  }

  /** Whether the log that met a full disk still has waste that is worth a pass over it. */
  private squeezing(): boolean {
    const { segments, room } = this.log;
    if (segments[0].number > this.squeezeUpTo) return false;
    let waste = 0;
    for (const { size, liveBytes } of segments) waste += size - SQUEEZE_RATIO * liveBytes - OVERHEAD_BYTES;
    return waste > room.baseBytes;
  }

  /** The next segment to go. The newest header always stays, since it knows the next id. */
  private oldest(): Segment | undefined {
    const { segments } = this.log;
    return !this.stopped && segments.some(({ hasHeader }, i) => i > 0 && hasHeader) ? segments[0] : undefined;
  }

  /** Deletes the oldest segments for as long as nothing in them is live. Calls take turns. */
  private deleteUnused(): Promise<void> {
    return this.deletions.take(async () => {
      for (let oldest = this.oldest(); oldest?.liveBytes === 0; oldest = this.oldest()) {
        await this.log.beforeDelete(oldest);
        await removeDurably(this.folder.disk, oldest.path);
        this.log.segments.shift();
      }
    });
  }

  /** By how many bytes the log passes `ratio` times its live data, plus the slack. */
  private excess(ratio: number): number {
    let excess = -SLACK_SEGMENTS * this.log.segmentBytes;
    for (const segment of this.log.segments) excess += this.weight(segment) - ratio * segment.liveBytes;
    return excess;
  }

  private weight({ size }: Segment): number {
    return size + FILE_WEIGHT * this.log.segmentBytes;
  }

  private *entriesIn(segment: Segment): Generator<Entry> {
    for (const id of segment.ids) {
      const entry = this.log.recovered.index.get(id);
      if (entry?.segment === segment) yield entry;
    }
  }

  private async evacuate(segment: Segment): Promise<void> {
    let slice: Entry[] = [];
    let bytes = 0;
    for (const entry of this.entriesIn(segment)) {
      slice.push(entry);
      if ((bytes += entry.size) < SLICE_BYTES) continue;
      await this.rewrite(slice);
      if (this.stopped) return;
      [slice, bytes] = [[], 0];
    }
    await this.rewrite(slice);
  }
}
