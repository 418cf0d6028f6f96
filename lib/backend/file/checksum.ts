import { crc32 } from 'node:zlib';

/** Most records are shorter than this, and for them the call into zlib costs more than the sum. */
const SHORT = 256;

/** Eight tables of 256: the CRC of each byte when 0 to 7 zero bytes follow it. */
const TABLE = new Int32Array(8 * 256);
for (let i = 0; i < TABLE.length; i++) {
  let crc = i < 256 ? i : TABLE[i - 256];
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  TABLE[i] = crc;
}

/** The four bytes of `word`, through the tables from `base` on. */
function fold(word: number, base: number): number {
  return (
    TABLE[base + 768 + (word & 255)] ^
    TABLE[base + 512 + ((word >>> 8) & 255)] ^
    TABLE[base + 256 + ((word >>> 16) & 255)] ^
    TABLE[base + (word >>> 24)]
  );
}

/** The CRC-32 of the bytes from `start` up to `end`, as zlib computes it. */
export function checksum(view: DataView, start: number, end: number): number {
  if (end - start > SHORT) return crc32(new Uint8Array(view.buffer, view.byteOffset + start, end - start));
  let crc = -1;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    crc = fold(crc ^ view.getInt32(at, true), 1024) ^ fold(view.getInt32(at + 4, true), 0);
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ TABLE[(crc ^ view.getUint8(at)) & 255];
  return ~crc >>> 0;
}
