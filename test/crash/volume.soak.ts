// Part of `npm run soak volume`, which CI runs too.
import { expect, it } from '@jest/globals';
import { constants } from 'node:buffer';
import * as fs from 'node:fs';
import { realDisk } from '../../lib/backend/file/disk.js';
import { tempDir } from '../support/app.js';
import { SetFolder } from '../support/set-folder.js';
import { flow, MIB } from './processes.js';

const TIMEOUT_MS = 120_000;

it(
  "saves and loads a set's text file larger than the longest string, a little in each turn",
  async () => {
    const filler = 'x'.repeat(1024 * 1024);
    const count = Math.ceil(constants.MAX_STRING_LENGTH / filler.length) + 1;
    let bytesThisTurn = 0;
    let mostBytes = 0;
    const counted =
      (call: typeof realDisk.read): typeof call =>
      (...args) => {
        if (bytesThisTurn === 0) setImmediate(() => (bytesThisTurn = 0));
        const bytes = call(...args);
        mostBytes = Math.max(mostBytes, (bytesThisTurn += bytes));
        return bytes;
      };
    const disk = { read: counted(realDisk.read), write: counted(realDisk.write), sync: async () => {} };
    const folder = new SetFolder();
    const set = await folder.open('words', disk);
    await set.add(['first']);
    // Node hashes a long string by its length alone, so the lengths differ.
    for (let i = 0; i < count; i++) set.members.add(filler.slice(i));
    await set.close();
    expect(fs.statSync(folder.path('words.txt')).size).toBeGreaterThan(constants.MAX_STRING_LENGTH);

    const { members } = await folder.open('words', disk);
    expect(members.size).toBe(count + 1);
    expect([...set.members].every((value) => members.has(value))).toBe(true);
    expect(mostBytes).toBeLessThan(8 * filler.length);
  },
  TIMEOUT_MS,
);

it(
  'keeps memory and disk flat while messages with priorities, keys and groups pass through',
  async () => {
    const count = 200_000;
    const { disk } = await flow(tempDir(), count, 600);
    expect(disk * MIB).toBeLessThan((count * 600) / 2);
  },
  TIMEOUT_MS,
);
