// Syncing bytes that overwrite others is faster than syncing a file that has grown, as the file system
// has no size to commit. So with `fsync: 'always'` the head is padded ahead of the records.
import { type Disk, quietly, writeAll } from '../disk.js';
import type { Span } from '../frames.js';

/** Neither UTF-8 nor a frame's start, and not the zero that a lost write reads as. */
const PAD = 0xfd;
const READ_BYTES = 64 * 1024;

export function pad(disk: Disk, fd: number, { start, end }: Span): void {
  // A failure costs only speed, and if the fault lasts, the next write of records meets it.
  quietly(() => writeAll(disk, fd, Buffer.alloc(end - start, PAD), end - start, start));
}

/** Where a span ends without the padding at its end. */
export function unpaddedEnd(disk: Disk, fd: number, { start, end }: Span): number {
  const buffer = Buffer.alloc(READ_BYTES);
  let unpadded = start;
  for (let at = start, read = 1; at < end && read > 0; at += read) {
    read = disk.read(fd, buffer, 0, Math.min(READ_BYTES, end - at), at);
    const last = buffer.subarray(0, read).findLastIndex((byte) => byte !== PAD);
    if (last >= 0) unpadded = at + last + 1;
  }
  return unpadded;
}
