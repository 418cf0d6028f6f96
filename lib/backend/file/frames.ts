// The framing of every record in the log and in set journals. Numbers are little-endian.
//
//   0  FF FE    Neither byte occurs in UTF-8, so no payload can pass for the start of a frame.
//   2  u32      CRC-32 of everything after it
//   6  u32      size of the whole frame
//  10  u8       type
//  11  u8       flags
//  12  body
//
// A text in a body is a u32 count of bytes, and that much JSON in UTF-8, or nothing.
import { checksum } from './checksum.js';
import { type Disk, readAll, writeAll } from './disk.js';

const FRAME_HEADER = 12;
const MARKER = Buffer.from([0xff, 0xfe]);
const MARKER_WORD = 0xfeff;
const CHECKED_FROM = 6;
const WRITE_BYTES = 1024 * 1024;
const READ_AHEAD_BYTES = 256 * 1024;
/** Up to this length, copying ASCII by hand is faster than a call into Node. */
const SHORT_TEXT = 24;
/** A read that starts no further than this past the last one is taken to be part of a scan. */
const SEQUENTIAL_GAP = 16 * 1024;

function viewOf(buffer: Buffer): DataView {
  return new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
}

/** Builds frames in a buffer that it reuses, and writes them to one file whenever it fills. */
export class FrameWriter {
  private readonly usual = Buffer.allocUnsafeSlow(WRITE_BYTES);
  private buffer = this.usual;
  private view = viewOf(this.buffer);
  private used = 0;
  private frameStart = 0;
  private fd = -1;
  private flushed = 0;

  constructor(private readonly disk: Disk) {}

  /** Where in the file the next byte goes. */
  get position(): number {
    return this.flushed + this.used;
  }

  /** Forgets anything not flushed, and aims at `position` in a file. */
  seek(fd: number, position: number): void {
    this.fd = fd;
    this.flushed = position;
    this.used = 0;
  }

  /** `maxBodyBytes` must cover all that follows until `end`: three bytes for each UTF-16 unit of text. */
  begin(type: number, flags: number, maxBodyBytes: number): void {
    const needed = FRAME_HEADER + maxBodyBytes;
    if (this.used + needed > this.buffer.length) {
      this.flush();
      if (needed > this.buffer.length) this.use(Buffer.allocUnsafeSlow(needed));
    }
    this.frameStart = this.used;
    this.view.setUint16(this.used, MARKER_WORD, true);
    this.buffer[this.used + 10] = type;
    this.buffer[this.used + 11] = flags;
    this.used += FRAME_HEADER;
  }

  u8(value: number): void {
    this.buffer[this.used++] = value;
  }

  u32(value: number): void {
    this.view.setUint32(this.used, value, true);
    this.used += 4;
  }

  f64(value: number): void {
    this.view.setFloat64(this.used, value, true);
    this.used += 8;
  }

  /** Pass JSON, which has no lone surrogates for UTF-8 to lose. */
  text(value: string): void {
    const { buffer } = this;
    const start = this.used + 4;
    let length = 0;
    if (value.length <= SHORT_TEXT) {
      for (let code; length < value.length && (code = value.charCodeAt(length)) < 0x80;)
        buffer[start + length++] = code;
    }
    if (length < value.length) length = buffer.write(value, start);
    this.u32(length);
    this.used += length;
  }

  end(): void {
    const { view, frameStart, used } = this;
    view.setUint32(frameStart + 6, used - frameStart, true);
    view.setUint32(frameStart + 2, checksum(view, frameStart + CHECKED_FROM, used), true);
  }

  flush(): void {
    writeAll(this.disk, this.fd, this.buffer, this.used, this.flushed);
    this.seek(this.fd, this.position);
    if (this.buffer !== this.usual) this.use(this.usual);
  }

  private use(buffer: Buffer<ArrayBuffer>): void {
    this.buffer = buffer;
    this.view = viewOf(buffer);
  }
}

/** Bytes of a file, from `start` up to `end`. */
export interface Span {
  start: number;
  end: number;
}

/** What is left of the first `size` bytes of a file without the `used` spans, which are in order. */
export function gapsBetween(used: readonly Span[], size: number): Span[] {
  const gaps: Span[] = [];
  let at = 0;
  for (const { start, end } of used) {
    if (at < start) gaps.push({ start: at, end: start });
    at = end;
  }
  if (at < size) gaps.push({ start: at, end: size });
  return gaps;
}

/** Reads the frames of one file through a window. After `load`, the fields and methods read that frame. */
export class FrameReader {
  type = 0;
  flags = 0;
  size = 0;
  private buffer = Buffer.alloc(0);
  private view = viewOf(this.buffer);
  private windowStart = 0;
  private windowEnd = 0;
  private cursor = 0;

  constructor(
    private readonly disk: Disk,
    readonly fd: number,
  ) {}

  /**
   * Tells whether an intact frame starts at `offset`. Bytes from `limit` on are neither read nor
   * cached, so the file may still be growing there. `sizeHint` saves a read.
   */
  load(offset: number, limit: number, sizeHint = FRAME_HEADER): boolean {
    if (!this.fill(offset, sizeHint, limit)) return false;
    if (this.view.getUint16(offset - this.windowStart, true) !== MARKER_WORD) return false;
    const size = this.view.getUint32(offset - this.windowStart + 6, true);
    if (size < FRAME_HEADER || !this.fill(offset, size, limit)) return false;
    const at = offset - this.windowStart;
    if (this.view.getUint32(at + 2, true) !== checksum(this.view, at + CHECKED_FROM, at + size)) return false;
    this.type = this.buffer[at + 10];
    this.flags = this.buffer[at + 11];
    this.size = size;
    this.cursor = at + FRAME_HEADER;
    return true;
  }

  /** Loads each intact frame before `limit` in turn, and gives its offset. */
  *scan(limit: number): Generator<number> {
    for (let offset = 0; offset < limit;) {
      const intact = this.load(offset, limit);
      if (intact) yield offset;
      offset = intact ? offset + this.size : this.nextMarker(offset + 1, limit);
    }
  }

  u8(): number {
    return this.buffer[this.cursor++];
  }

  u32(): number {
    this.cursor += 4;
    return this.view.getUint32(this.cursor - 4, true);
  }

  f64(): number {
    this.cursor += 8;
    return this.view.getFloat64(this.cursor - 8, true);
  }

  skip(bytes: number): void {
    this.cursor += bytes;
  }

  text(): string {
    const length = this.u32();
    this.cursor += length;
    return length === 0 ? '' : this.buffer.toString('utf8', this.cursor - length, this.cursor);
  }

  private nextMarker(from: number, limit: number): number {
    for (; this.fill(from, MARKER.length, limit); from = this.windowEnd - 1) {
      const window = this.buffer.subarray(0, this.windowEnd - this.windowStart);
      const found = window.indexOf(MARKER, from - this.windowStart);
      if (found >= 0) return this.windowStart + found;
    }
    return limit;
  }

  /** Brings `length` bytes at `offset` into the window, if the file has them. */
  private fill(offset: number, length: number, limit: number): boolean {
    if (offset + length > limit) return false;
    if (offset >= this.windowStart && offset + length <= this.windowEnd) return true;
    const sequential = offset >= this.windowStart && offset <= this.windowEnd + SEQUENTIAL_GAP;
    const capacity = Math.max(length, READ_AHEAD_BYTES);
    // Read-ahead doubles while reads stay sequential, so a random read costs only its own bytes.
    const ahead = sequential ? Math.min(2 * (this.windowEnd - this.windowStart), capacity) : 0;
    const wanted = Math.min(Math.max(length, ahead), limit - offset);
    if (this.buffer.length < wanted || this.buffer.length > capacity) {
      this.buffer = Buffer.allocUnsafeSlow(wanted);
      this.view = viewOf(this.buffer);
    }
    this.windowStart = this.windowEnd = offset;
    this.windowEnd += readAll(this.disk, this.fd, this.buffer, wanted, offset);
    return offset + length <= this.windowEnd;
  }
}
