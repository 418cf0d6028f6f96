import { show } from '../../../common/describe.js';
import { StorageError } from '../../../common/errors.js';
import { nextTurn } from '../../../common/runtime/time.js';
import { State, withChange } from '../../local/entry.js';
import { EntryIndex } from '../../local/entry-index.js';
import { type Disk, readAll, withFile } from '../disk.js';
import { FrameReader, gapsBetween, type Span } from '../frames.js';
import { type Folder, makeDurable, setAside } from '../salvage.js';
import { checkNewest } from './newest-segment.js';
import { AFTER_SETS, Chain, type LogRecord, PAD, readRecord, Type } from './records.js';
import { disown, Segment } from './segments.js';
import { SetLog } from './set-log.js';

/**
 * Each segment's header reserves this many ids before any is handed out. After a crash, ids go on from
 * the end of the reservation, so one whose record was lost is not used again.
 */
export const ID_BLOCK = 100_000;
const READ_BYTES = 64 * 1024;
/** Divides the size of any disk's sector, and is longer than any run of zeros in a record. */
const BLOCK = 32;

export interface Recovered {
  readonly segments: Segment[];
  readonly index: EntryIndex;
  readonly nextId: number;
  readonly sets: SetLog;
}

/** Replays the log in `dir`. Changes no file until all have proved to be of a known version. */
export async function recover(folder: Folder, dir: string): Promise<Recovered> {
  const { disk, guard } = folder;
  const segments = Segment.among(dir, disk.list(dir));
  const index = new EntryIndex();
  const sets = new SetLog();
  const queueNames = new Map<string, string>();
  const damage = new Map<Segment, Span[]>();
  let nextId = 1;
  let synced = 0;
  let clean = true;

  for (const [i, segment] of segments.entries()) {
    const mayGrow = segment === segments.at(-1) && guard?.previousOwnerMayWrite;
    const records = await readSegment(disk, segment, queueNames);
    segment.hasHeader = records[0]?.type === Type.Header;
    if (segments[i - 1]?.number === segment.number - 1)
      segments[i - 1].sealedSize = records[0]?.previousSize ?? 0;
    synced = syncedOffset(records);
    segment.holdsSets = records.some(({ setRecord }) => setRecord);
    const usable = withoutBrokenWrites(withoutUnsafeEndings(records, segment.size, synced), synced);
    for (const record of usable) {
      if (record.setRecord) sets.of(record.setRecord.set).replay(record.setRecord);
      else apply(record, segment, index);
    }
    damage.set(segment, gapsBetween(usable, segment.size));
    const last = records.at(-1);
    clean = last?.type === Type.Closed && last.end === segment.size;
    if (mayGrow && !clean) return guard.waitForPreviousOwner().then(() => recover(folder, dir));
    nextId = clean ? last!.value : idLimit(records, nextId);
    await nextTurn();
  }

  for (const [i, segment] of segments.entries()) {
    await salvage(folder, segment, damage.get(segment)!);
    const skips = segments[i + 1]?.number > segment.number + 1;
    if (skips) reportMissing(folder, segment, `the file after ${show(segment.path)}`);
  }
  const newest = segments.at(-1);
  if (newest) {
    const unsynced = { start: synced, end: newest.size };
    if (!clean) await withFile(disk, newest.path, 'r+', (fd) => makeDurable(disk, fd, unsynced));
    newest.sealedSize = clean ? synced : newest.size;
  }
  // A killed process may have made or removed a segment without syncing the folder.
  await disk.syncDir(dir);
  await checkNewest(folder, dir, newest);
  index.forEach((entry) => {
    if (entry.state === State.Key && entry.attributes.note) entry.state = State.Window;
    if (entry.state !== State.Running) return;
    entry.state = State.Ready;
    entry.attributes = withChange(entry.attributes, { crashes: entry.attributes.crashes + 1 });
  });
  return { segments, index, nextId, sets };
}

/** Gives the intact records up to any hole, and sets the segment's size to that of the file without its padding. */
function readSegment(disk: Disk, segment: Segment, queueNames: Map<string, string>): Promise<LogRecord[]> {
  return withFile(disk, segment.path, 'r', (fd) => {
    const frame = new FrameReader(disk, fd);
    const size = disk.size(fd);
    const records = Array.from(frame.scan(size), (at) => readRecord(frame, segment.path, at, queueNames));
    const buffer = Buffer.alloc(READ_BYTES);
    segment.size = records.at(-1)?.end ?? 0;
    for (let at = segment.size, read = 1; at < size && read > 0; at += read) {
      read = disk.read(fd, buffer, 0, Math.min(READ_BYTES, size - at), at);
      const last = buffer.subarray(0, read).findLastIndex((byte) => byte !== PAD);
      if (last >= 0) segment.size = at + last + 1;
    }
    return upToHole(disk, fd, records);
  });
}

/**
 * A power cut can lose one write and keep a later one that built on it, such as the end of the handler that
 * published it. So the log ends at such a hole.
 */
function upToHole(disk: Disk, fd: number, records: LogRecord[]): LogRecord[] {
  const synced = syncedOffset(records);
  const gaps = gapsBetween(records, records.at(-1)?.end ?? 0);
  // The header is synced before anything follows it.
  const hole = gaps.find((gap) => gap.start > 0 && gap.end > synced && isHole(disk, fd, gap));
  return hole ? records.filter(({ start }) => start < hole.start) : records;
}

/** Unlike most damage, a hole is blank up to the end of a sector. */
function isHole(disk: Disk, fd: number, { start, end }: Span): boolean {
  const bytes = Buffer.alloc(end - start);
  readAll(disk, fd, bytes, bytes.length, start);
  for (let from = 0, to = BLOCK - (start % BLOCK); to <= bytes.length; from = to, to += BLOCK) {
    if (bytes.subarray(from, to).every((byte) => byte === 0 || byte === PAD)) return true;
  }
  return false;
}

function syncedOffset(records: LogRecord[]): number {
  const mark = records.findLast(({ type }) => type === Type.Synced || type === Type.Closed);
  return mark?.type === Type.Closed ? mark.start : (mark?.value ?? 0);
}

/** An id above all that a segment can have handed out, given one above those of the segments before. */
function idLimit(records: LogRecord[], before: number): number {
  if (records[0]?.type === Type.Header) return records[0].value;
  return records.reduce((highest, { entry }) => Math.max(highest, entry?.id ?? 0), before) + ID_BLOCK + 1;
}

/**
 * On some file systems a lost write reads as old data, and so looks like damage. It may have held a
 * change to a set, so the messages that ended after it must run again.
 */
function withoutUnsafeEndings(records: LogRecord[], size: number, synced: number): LogRecord[] {
  const gap = gapsBetween(records, size).find(({ end }) => end > synced);
  return gap ? records.filter(({ start, flags }) => start < gap.start || !(flags & AFTER_SETS)) : records;
}

/**
 * Leaves out the all-or-none writes that a crash cut short. A write that is known to have reached the disk
 * was whole, so later damage costs only what it hit.
 */
function withoutBrokenWrites(records: LogRecord[], synced: number): LogRecord[] {
  const kept: LogRecord[] = [];
  for (let first = 0, last = 0; first < records.length; first = ++last) {
    while (records[last].flags & Chain.ToNext && records[last + 1]?.start === records[last].end) last++;
    const whole = !(records[first].flags & Chain.ToPrevious) && !(records[last].flags & Chain.ToNext);
    if (whole || records[last].end <= synced) for (let i = first; i <= last; i++) kept.push(records[i]);
  }
  return kept;
}

function apply({ type, value, start, end, entry }: LogRecord, segment: Segment, index: EntryIndex): void {
  if (type !== Type.Put && type !== Type.Mark && type !== Type.Remove) return;
  const known = index.get(value);
  if (type === Type.Mark) {
    if (!known) return;
    const { attempts, crashes, time } = entry!.attributes;
    known.state = entry!.state;
    known.attributes = withChange(known.attributes, { attempts, crashes, time });
    return;
  }
  if (known) {
    disown(known);
    index.delete(known);
  }
  if (entry) {
    index.add(entry);
    segment.adopt(entry, start, end - start);
  }
}

async function salvage(folder: Folder, segment: Segment, spans: Span[]): Promise<void> {
  const { path, size, sealedSize } = segment;
  if (size < sealedSize) {
    reportMissing(folder, segment, `${sealedSize - size} bytes at offset ${size} of ${show(path)}`);
  }
  for (const span of spans) {
    const torn = span.end === size && span.start >= sealedSize;
    if (torn) segment.size = span.start;
    if (!(await setAside(folder, path, span, torn))) continue;
    if (torn) await withFile(folder.disk, path, 'r+', (fd) => folder.disk.truncate(fd, span.start));
    else segment.unwanted = true;
  }
}

/** The report is repeated at each boot until `before`, the segment that the loss follows, is compacted. */
function reportMissing({ reporter }: Folder, before: Segment, what: string): void {
  before.unwanted = true;
  const error = new StorageError(
    'The records there are lost. Check the disk, and how the folder was copied.',
  );
  reporter.fault(`Part of the log is missing: ${what}`, error);
}
