import { describe, expect, it } from '@jest/globals';
import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { type Disk, realDisk } from '../../lib/backend/file/disk.js';
import { range, tempDir } from '../support/app.js';
import { contentsOf, framesIn, RecordType } from '../support/log-files.js';
import { DAY, openRig, type Rig } from '../support/rig.js';
import { sweep } from './sweep.js';

/** Real files. Nothing here cuts the power, so thousands of syncs would only cost time. */
const disk: Disk = { ...realDisk, sync: async () => {}, syncDir: async () => {} };
const open = (dir: string) => openRig({ disk, dir, queues: { q: {} }, segmentBytes: 400 });
const dataOf = async (rig: Rig) => (await rig.messages()).map(({ data }) => data);

function frame(type: number, body: Buffer) {
  const bytes = Buffer.concat([Buffer.from([0xff, 0xfe, 0, 0, 0, 0, 0, 0, 0, 0, type, 0]), body]);
  bytes.writeUInt32LE(bytes.length, 6);
  bytes.writeUInt32LE(crc32(bytes.subarray(6)), 2);
  return bytes;
}

/** A true record that would remove the first message. */
const forged = frame(RecordType.Remove, Buffer.from(Float64Array.of(1).buffer));
const PAYLOADS = [
  'first',
  forged,
  forged.toString('latin1'),
  forged.toString('utf16le'),
  '\ufeff\ufffe',
  'a',
  'b',
  'c',
  'last',
];

/** A closed log of several segments, with a publishMany in the middle and one at the end. */
async function writeLog() {
  const dir = tempDir();
  const { mq, engine } = await open(dir);
  const many = (payloads: unknown[]) =>
    mq.publishMany(
      'q',
      payloads.map((data) => ({ data })),
    );
  await mq.publish('q', PAYLOADS[0]);
  await many(PAYLOADS.slice(1, 4));
  for (const data of PAYLOADS.slice(4, 7))
    await mq.publish('q', data, { headers: { h: forged.toString('latin1') } });
  await many(PAYLOADS.slice(7));
  await engine.close();
  const files = [...contentsOf(join(dir, 'log'))].map(([name, bytes]) => ({
    name,
    bytes,
    path: join(dir, 'log', name),
    frames: framesIn(bytes),
  }));
  expect(files.length).toBeGreaterThan(2);

  /** Boots with one file changed. Checks that exactly the messages with the ids given are gone. */
  async function bootWith(path: string, bytes: Buffer | undefined, lostIds: number[], title: string) {
    fs.rmSync(dir, { recursive: true });
    fs.mkdirSync(join(dir, 'log'), { recursive: true });
    for (const file of files) fs.writeFileSync(file.path, file.bytes);
    if (bytes) fs.writeFileSync(path, bytes);
    else fs.rmSync(path);
    const rig = await open(dir);
    const data = await dataOf(rig);
    await rig.engine.close();
    expect({ title, data }).toEqual({ title, data: PAYLOADS.filter((_, i) => !lostIds.includes(i + 1)) });
    return { log: rig.logs.join('\n'), setAside: [...contentsOf(join(dir, 'damaged')).values()] };
  }
  return { dir, files, bootWith };
}

const idsOf = (frames: ReturnType<typeof framesIn>) =>
  frames.filter(({ type }) => type === RecordType.Put).map(({ value }) => value);

describe('a damaged log', () => {
  it('loses only the record in which any one byte is flipped, reports it and keeps its bytes', async () => {
    const { files, bootWith } = await writeLog();
    for (const { name, path, bytes, frames } of files) {
      for (const at of sweep(bytes.length)) {
        const flipped = Buffer.from(bytes);
        flipped[at] ^= at % 2 ? 0xff : 1 << ((at >> 1) % 8);
        const hit = frames.find(({ end }) => at < end)!;
        const title = `${name}, byte ${at}`;
        const { log, setAside } = await bootWith(path, flipped, idsOf([hit]), title);
        assert.match(
          log,
          new RegExp(`${hit.end - hit.start} bytes at offset ${hit.start} of .*${name}`),
          title,
        );
        assert.equal(
          Buffer.concat(setAside).toString('hex'),
          flipped.toString('hex', hit.start, hit.end),
          title,
        );
      }
    }
  }, 300_000);

  it('loses only what is cut off at any offset, and never part of a publishMany', async () => {
    const { files, bootWith } = await writeLog();
    for (const file of files) {
      const { name, path, bytes, frames } = file;
      for (const size of sweep(bytes.length)) {
        let first = frames.findIndex(({ end }) => size < end);
        while (frames[first].linkedToPrevious) first--;
        const { start } = frames[first];
        const lost = idsOf(frames.slice(first));
        const title = `${name}, cut to ${size}`;
        const { log, setAside } = await bootWith(path, bytes.subarray(0, size), lost, title);
        assert.equal(Buffer.concat(setAside).toString('hex'), bytes.toString('hex', start, size), title);
        // The newest file, cut between two writes, looks just as a crash would leave it.
        const noticeable = size > start || (lost.length > 0 && file !== files.at(-1));
        if (noticeable) assert.match(log, new RegExp(`at offset ${start} of .*${name}`), title);
      }
    }
  }, 300_000);

  it('reports a missing file', async () => {
    const { files, bootWith } = await writeLog();
    const { log } = await bootWith(files[1].path, undefined, idsOf(files[1].frames), 'missing');
    expect(log).toMatch(new RegExp(`missing: the file after .*${files[0].name}`));
  });

  it('stops reporting damage once compaction has moved past it', async () => {
    const { dir, files } = await writeLog();
    fs.writeFileSync(files[1].path, Buffer.alloc(files[1].bytes.length));
    const rig = await open(dir);
    const survivors = await dataOf(rig);
    await rig.compact();
    await rig.engine.close();
    expect(rig.logs).toHaveLength(1);

    const next = await open(dir);
    expect(await dataOf(next)).toEqual(survivors);
    expect(next.logs).toEqual([]);
    await next.engine.close();
  });

  it.each(['a handler', 'compaction'])(
    'skips a message that %s finds damaged while running',
    async (finder) => {
      const { dir, files } = await writeLog();
      const rig = await open(dir);
      const { path, bytes, frames, name } = files[0];
      fs.writeFileSync(path, bytes.fill(0, frames[1].end - 2, frames[1].end));
      const handled: unknown[] = [];
      if (finder === 'compaction') {
        await rig.mq.cancel('q', (await rig.mq.publish('q', 'waste'.repeat(2000))).id);
        await rig.compact();
        expect(fs.existsSync(path)).toBe(false);
      }
      rig.mq.consume('q', ({ data }) => void handled.push(data));
      await rig.engine.booted();
      await rig.mq.idle();
      await rig.engine.close();

      expect(handled).toEqual(PAYLOADS.slice(1));
      expect(rig.logs).toEqual([
        expect.stringMatching(`^error: .* at offset ${frames[1].start} of .*${name}`),
      ]);
      expect([...contentsOf(join(dir, 'damaged')).values()]).toEqual([
        bytes.subarray(frames[1].start, frames[1].end),
      ]);
    },
  );

  it('keeps a pause, a limit and a count of parts whose records compaction finds damaged', async () => {
    const dir = tempDir();
    const queues = { q: {}, part: { rateLimit: { max: 1, perMs: DAY } } };
    let rig = await openRig({ disk, dir, queues, segmentBytes: 400 });
    await rig.mq.pause('q');
    await rig.mq.setGroupLimits('q', 'acme', { concurrency: 2 });
    const { id } = await rig.mq.publish('q', 0, { parts: range(3).map((data) => ({ queue: 'part', data })) });
    rig.mq.consume('part', () => {});
    await rig.engine.booted();
    await rig.mq.idle();
    await rig.mq.cancel('q', (await rig.mq.publish('q', 'waste'.repeat(2000))).id);
    const controls = [-1, -2, -3, -4].map((id) => rig.storage.store.get(id)!);
    for (const { segment, offset, size } of controls) {
      const { path } = segment as { path: string };
      fs.writeFileSync(path, fs.readFileSync(path).fill(0, offset, offset + size));
    }
    await rig.compact();
    await rig.mq.pause('q', { group: 'acme' });
    await rig.mq.resume('q', { group: 'acme' });
    await rig.mq.setGroupLimits('q', 'acme', undefined);
    await rig.engine.close();

    rig = await openRig({ disk, dir, queues, segmentBytes: 400 });
    rig.mq.consume('part', () => {});
    await rig.engine.booted();
    await rig.mq.idle();
    expect((await rig.mq.stats('q')).paused).toBe(true);
    expect((await rig.mq.get('q', id))?.parts).toEqual({ total: 3, completed: 1, dead: 0, removed: 0 });
    expect(rig.logs).toEqual([]);
    await rig.engine.close();
  });

  it('keeps one schedule of a name when the record that removed its predecessor is lost', async () => {
    const dir = tempDir();
    const { mq, engine } = await open(dir);
    await mq.schedule('q', 'report', { cron: '0 1 * * *' });
    await mq.unschedule('q', 'report');
    await mq.schedule('q', 'report', { cron: '0 2 * * *' });
    await engine.close();
    const [[name, bytes]] = contentsOf(join(dir, 'log'));
    bytes[framesIn(bytes).find(({ type }) => type === RecordType.Remove)!.start] = 0;
    fs.writeFileSync(join(dir, 'log', name), bytes);

    const rig = await open(dir);
    expect(await rig.mq.schedules('q')).toMatchObject([{ name: 'report', cron: '0 2 * * *' }]);
    await rig.engine.close();
  });

  it('does not reuse ids when the newest file is empty and all before it is finished', async () => {
    const dir = tempDir();
    let highest = 0;
    for (const round of range(4)) {
      const { mq, engine } = await open(dir);
      const { id } = await mq.publish('q', round, { delayMs: DAY });
      expect(Number(id)).toBeGreaterThan(highest);
      highest = Number(id);
      await mq.purge('q');
      await engine.close();
      // What a full disk leaves of an attempt to begin a segment.
      const next = parseInt(fs.readdirSync(join(dir, 'log')).sort().at(-1)!) + 1;
      fs.writeFileSync(join(dir, 'log', `${`${next}`.padStart(12, '0')}.log`), '');
      const idle = await open(dir);
      await idle.compact();
      await idle.engine.close();
    }
  });
});

describe('a log from a newer release', () => {
  it.each([
    ['version', frame(RecordType.Header, Buffer.from([2, 0, 0, 0])), /format version 2/],
    ['type of record', frame(99, Buffer.alloc(0)), /record of type 99/],
  ])('is refused for its %s, and even its torn tail is left alone', async (_, bytes, message) => {
    const { dir, files } = await writeLog();
    fs.appendFileSync(files[0].path, 'torn');
    fs.writeFileSync(files.at(-1)!.path, bytes);
    const before = contentsOf(dir);
    await expect(open(dir)).rejects.toMatchObject({
      code: 'DATA_FORMAT',
      message: expect.stringMatching(message),
    });
    expect(contentsOf(dir)).toEqual(before);
  });
});
