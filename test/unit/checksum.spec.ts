import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { crc32 } from 'node:zlib';
import { checksum } from '../../lib/backend/file/checksum.js';

it("equals zlib's CRC-32 at every length and alignment", () => {
  const [bytes] = fc.sample(fc.uint8Array({ minLength: 320, maxLength: 320 }), { seed: 1, numRuns: 1 });
  const view = new DataView(bytes.buffer, 3);
  for (let start = 0; start < 9; start++) {
    for (let end = start; end < 300; end++) {
      expect(checksum(view, start, end)).toBe(crc32(bytes.subarray(3 + start, 3 + end)));
    }
  }
});
