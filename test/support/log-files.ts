// Reads a data folder as the comments of frames.ts and log/records.ts describe it, without the library's own code.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';

export const RecordType = { Header: 1, Put: 2, Mark: 3, Remove: 4, Synced: 5, Closed: 6 };

/** Every file under a folder, by its path from there, in order. */
export function contentsOf(dir: string) {
  const names = existsSync(dir) ? (readdirSync(dir, { recursive: true }) as string[]).sort() : [];
  const files = names.filter((name) => statSync(join(dir, name)).isFile());
  return new Map(files.map((name) => [name, readFileSync(join(dir, name))]));
}

/** The records of an intact segment. `state` means something only for a `Put` or a `Mark`. */
export function framesIn(bytes: Buffer) {
  const frames = [];
  for (let start = 0, end; start < bytes.length; start = end) {
    end = start + bytes.readUInt32LE(start + 6);
    const [type, flags] = bytes.subarray(start + 10);
    const value = bytes.readDoubleLE(start + 12);
    frames.push({ start, end, type, value, state: bytes[start + 20], linkedToPrevious: (flags & 2) !== 0 });
  }
  return frames;
}
