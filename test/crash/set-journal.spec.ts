import { describe, expect, it } from '@jest/globals';
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { type Disk, realDisk } from '../../lib/backend/file/disk.js';
import { FrameWriter } from '../../lib/backend/file/frames.js';
import { gate } from '../support/app.js';
import { SET_NAMES, SetFolder } from '../support/set-folder.js';

const JOURNAL = 'words.1.journal';
/** Enough to start a fold. */
const BULK = Array.from({ length: 1200 }, (_, i) => `${i}`.padEnd(1000, '.'));

function systemError(code: string) {
  return Object.assign(new Error(code), { code });
}

/** A disk that calls `before` ahead of each of its calls. */
function watched(before: (call: string, args: unknown[]) => void): Disk {
  const calls = Object.entries(realDisk).map(([name, call]) => [
    name,
    (...args: unknown[]) => {
      before(name, args);
      return call(...args);
    },
  ]);
  return Object.fromEntries(calls);
}

/** A journal of three frames that add a, b and c, and where each of them ends. */
async function threeFrames() {
  const folder = new SetFolder();
  const set = await folder.open();
  const ends: number[] = [];
  for (const value of 'abc') {
    await set.add([value]);
    ends.push(fs.statSync(folder.path(JOURNAL)).size);
  }
  return { bytes: fs.readFileSync(folder.path(JOURNAL)), ends };
}

describe('the files of a set', () => {
  it('do not exist until it changes', async () => {
    const folder = new SetFolder();
    expect(await folder.load()).toEqual([]);
    expect(fs.readdirSync(folder.dir)).toEqual([]);
  });

  it('are not rewritten if it does not change', async () => {
    const folder = new SetFolder().put('words.txt', 'b\r\n\r\na');
    await folder.load();
    expect(fs.readFileSync(folder.path('words.txt'), 'utf8')).toBe('b\r\n\r\na');
  });

  it('keep every change through a kill, and are one text file after the next clean close', async () => {
    const folder = new SetFolder().put('words.txt', 'old\n');
    const set = await folder.open();
    await set.replace(['a', 'b']);
    await set.delete(['a']);
    await set.add(['c']);
    const killed = folder.copy().put('words.tmp', 'half a dra');
    expect(await killed.load()).toEqual(['b', 'c']);
    expect(killed.files()).toEqual(['words.txt']);
    expect(await killed.load()).toEqual(['b', 'c']);
  });

  it('apply journals in the order of their numbers', async () => {
    const [adds, deletes] = [new SetFolder(), new SetFolder()];
    await (await adds.open()).add(['a', 'b']);
    await (await deletes.open()).delete(['a']);
    const folder = new SetFolder()
      .put('words.9.journal', fs.readFileSync(adds.path(JOURNAL)))
      .put('words.10.journal', fs.readFileSync(deletes.path(JOURNAL)));
    expect(await folder.load()).toEqual(['b']);
  });

  it('are distinct and inside the folder, whatever the name', async () => {
    const folder = new SetFolder();
    for (const name of SET_NAMES) await (await folder.open(name)).add([name]);
    for (const name of SET_NAMES) expect(await folder.load(name)).toEqual([name]);
    expect(fs.readdirSync(folder.dir)).toEqual(['sets']);
    expect(folder.files()).toEqual(SET_NAMES.map(() => expect.stringMatching(/^[a-z0-9_-]+\.txt$/)));
    expect(folder.files()).toEqual(expect.arrayContaining(['a-b.txt', 'mail.txt']));
  });

  it('try a busy rename again', async () => {
    const codes = ['EPERM', 'EBUSY'];
    const folder = new SetFolder();
    const set = await folder.open('words', {
      rename: (from, to) =>
        codes.length ? Promise.reject(systemError(codes.pop()!)) : realDisk.rename(from, to),
    });
    await set.add(['a']);
    await set.close();
    expect([codes, folder.errors, folder.files()]).toEqual([[], [], ['words.txt']]);
  });
});

describe("a set's journal", () => {
  it('loses only the torn write, wherever it is cut', async () => {
    const { bytes, ends } = await threeFrames();
    for (let length = 0; length <= bytes.length; length++) {
      const folder = new SetFolder().put(JOURNAL, bytes.subarray(0, length));
      expect(await folder.load()).toEqual([...'abc'].filter((_, i) => ends[i] <= length));
      expect(folder.warnings).toHaveLength([0, ...ends].includes(length) ? 0 : 1);
    }
  });

  it('loses only the damaged write, whichever byte is flipped, and sets it aside', async () => {
    const { bytes, ends } = await threeFrames();
    for (let at = 0; at < bytes.length; at++) {
      const damaged = Buffer.from(bytes);
      damaged[at] ^= 0xff;
      const hit = ends.findIndex((end) => at < end);
      const folder = new SetFolder().put(JOURNAL, damaged);
      expect(await folder.load()).toEqual([...'abc'].filter((_, i) => i !== hit));
      expect(hit === 2 ? folder.warnings : folder.errors).toEqual([expect.stringContaining(JOURNAL)]);
      expect(fs.readdirSync(join(folder.dir, 'damaged'))).toEqual([
        `${JOURNAL}.${ends[hit - 1] ?? 0}-${ends[hit]}`,
      ]);
    }
  });

  it('is refused, untouched, if it is of a newer version', async () => {
    const folder = new SetFolder().put(JOURNAL, 'damage');
    const fd = fs.openSync(folder.path(JOURNAL), 'r+');
    const writer = new FrameWriter(realDisk);
    writer.seek(fd, 6);
    writer.begin(1, 2, 0);
    writer.end();
    writer.flush();
    fs.closeSync(fd);
    const before = fs.readFileSync(folder.path(JOURNAL));
    await expect(folder.load()).rejects.toMatchObject({
      code: 'DATA_FORMAT',
      message: expect.stringContaining('format version 2'),
    });
    expect(fs.readFileSync(folder.path(JOURNAL))).toEqual(before);
    expect(fs.readdirSync(folder.dir, { recursive: true })).toHaveLength(2);
  });

  it('is synced, and its folder too, before a write resolves', async () => {
    const calls: string[] = [];
    const disk = watched((call, [path]) => calls.push(call === 'syncDir' ? basename(`${path}`) : call));
    const set = await new SetFolder().open('words', disk);
    await set.add(['a']);
    expect(calls.slice(-4)).toEqual(['write', 'sync', 'close', 'sets']);
    await set.add(['b']);
    expect(calls.slice(-3)).toEqual(['write', 'sync', 'close']);
  });

  it('keeps nothing of a write whose sync failed', async () => {
    let broken = false;
    const folder = new SetFolder();
    const set = await folder.open('words', {
      sync: (fd) => (broken ? Promise.reject(systemError('EIO')) : realDisk.sync(fd)),
    });
    await set.add(['a']);
    broken = true;
    await expect(set.add(['a long value'])).rejects.toMatchObject({ code: 'STORAGE' });
    broken = false;
    await set.add(['b']);
    const killed = folder.copy();
    expect([await killed.load(), killed.warnings]).toEqual([['a', 'b'], []]);
  });

  it('is folded once it is large, while writes go on', async () => {
    const [resume, folded] = [gate(), gate<string>()];
    const folder = new SetFolder();
    const set = await folder.open('words', {
      rename: (from, to) => resume.opened.then(() => realDisk.rename(from, to)),
      remove: (path) => realDisk.remove(path).then(() => folded.open(path)),
    });
    await set.add(BULK);
    await set.delete(BULK.slice(1));
    await set.add(['during']);
    resume.open();
    expect(await folded.opened).toBe(folder.path(JOURNAL));
    expect(folder.files()).toEqual(['words.2.journal', 'words.txt']);
    expect(await folder.copy().load()).toEqual([BULK[0], 'during']);
    await set.close();
  });

  it('is kept, and the failure reported, if the text file cannot be written', async () => {
    const folder = new SetFolder();
    const set = await folder.open('words', { rename: () => Promise.reject(systemError('ENOSPC')) });
    await set.add(['a']);
    await set.close();
    expect(folder.errors).toEqual([expect.stringContaining('Free some disk space')]);
    expect(folder.files()).toEqual([JOURNAL]);
    expect(await folder.load()).toEqual(['a']);
  });

  it('loses nothing, whichever call on the disk fails', async () => {
    for (let failing = 0, calls = Infinity; failing < calls; failing++) {
      calls = 0;
      const disk = watched((call) => {
        if (call !== 'close' && calls++ === failing) throw systemError('EIO');
      });
      const twice = <T>(step: () => Promise<T>) => step().catch(step);
      const folder = new SetFolder().put('words.txt', 'old\nkept\n');
      const set = await twice(() => folder.open('words', disk));
      await twice(() => set.add(['a']));
      await twice(() => set.delete(['old']));
      expect(await folder.copy().load()).toEqual(['a', 'kept']);
      await set.close();
      expect(await folder.load()).toEqual(['a', 'kept']);
    }
  });
});
