import { describe, expect, it } from '@jest/globals';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Readable } from 'node:stream';
import { parse } from '../../lib/cli/arguments.js';
import { publishLines } from '../../lib/cli/publish-lines.js';
import { run } from '../../lib/cli/run.js';
import { sleep } from '../../lib/common/runtime/time.js';
import { BackendUnavailableError, type MqService, PermanentError } from '../../lib/index.js';
import { boot, range, tempDir } from '../support/app.js';
import { clientOf, describeWithRedis } from '../support/redis.js';
import { actor, guest, lockFiles, owner } from './support.js';

const HOUR = 3_600_000;
const BIN = resolve(JSON.parse(readFileSync('package.json', 'utf8')).bin['nestjs-tiny-mq']);
const HOSTILE = '\x1b[2J\x9b31m\r\u202e\x07\nforged';
const UNSAFE = /[^\P{Cc}\n]|\p{Bidi_Control}|^\s*forged/mu;

function command(args: string[], { cwd = '.', input = '' } = {}) {
  return new Promise<{ code: unknown; out: string; err: string }>((resolve) => {
    execFile(process.execPath, [BIN, ...args], { cwd }, (error, out, err) =>
      resolve({ code: error?.code ?? 0, out, err }),
    ).stdin!.end(input);
  });
}

async function spawned(args: string[]) {
  const { code, out, err } = await command([...args, '--json']);
  expect([code, code && err]).toEqual([0, 0]);
  return JSON.parse(out);
}

/** In this process, as starting one takes most of a command's time. */
async function printed(args: string[]) {
  let out = '';
  await run(
    args,
    (line) => (out += `${line}\n`),
    () => {},
  );
  expect(out).not.toMatch(UNSAFE);
  return out;
}

const json = async (args: string[]) => JSON.parse(await printed([...args, '--json']));

/** Leaves a dead message, and no consumer. */
async function kill(mq: MqService, data: unknown, options = {}) {
  const cause = Object.assign(new Error(`refused ${HOSTILE}`), { code: 'ECONNREFUSED' });
  const consumer = mq.consume('q', () => Promise.reject(new PermanentError('no mail', { cause })));
  await mq.request('q', data, options).catch(() => {});
  await consumer.stop();
}

describe('the command', () => {
  it('finds a dead message of a running application, shows its cause and retries it', async () => {
    const cwd = tempDir();
    const dir = join(cwd, '.tinymq');
    const { mq } = await owner(dir, { queues: { q: {}, [HOSTILE]: {} } });
    await kill(mq, { [HOSTILE]: HOSTILE }, { headers: { [HOSTILE]: HOSTILE } });
    await mq.schedule('q', HOSTILE, { cron: '0 0 1 1 *', timezone: 'UTC' });
    const [status, list, shown] = await Promise.all([
      printed(['status', '--dir', dir]),
      printed(['list', 'q', 'dead', '--dir', dir]),
      command(['show', 'q', '1'], { cwd }).then(({ out }) => out),
    ]);
    expect(status).toMatch(/^q +0 +0 +0 +1$[^]*0 0 1 1 \* UTC +\d{4}-01-01T00:00:00Z/m);
    for (const text of [list, shown]) {
      expect(text).toMatch(/PermanentError.*no mail\n[^]*Caused by Error \[ECONNREFUSED\]: refused/);
    }
    expect(shown).not.toMatch(UNSAFE);
    expect(
      await Promise.all([json(['status', '--dir', dir]), json(['show', 'q', '1', '--dir', dir])]),
    ).toEqual([await mq.queues(), await mq.get('q', '1')]);
    expect(await json(['retry', 'q', '1', '--dir', dir])).toBe(1);
    expect(await mq.stats('q')).toMatchObject({ ready: 1, dead: 0 });
  });

  it('publishes to and controls the folder of a stopped application', async () => {
    const dir = tempDir();
    const { app, mq } = await owner(dir);
    await kill(mq, 'dead');
    await mq.publish('q', new Map([[1n, new Set([2])]]), { delayMs: HOUR });
    await app.close();
    const call = (...args: string[]) => json([...args, '--dir', dir]);
    expect(await call('publish', 'q', '{"a":1}')).toEqual({ id: '3', duplicate: false });
    const input = `${range(1200).join('\r\n')}\n\n{oops\n"never"\n`;
    expect(await command(['publish', 'q', '-', '--dir', dir], { input })).toMatchObject({
      code: 1,
      err: expect.stringContaining('Line 1202 was not published, nor any after it. 1200 message(s) were'),
    });
    const together = [
      call('list', 'q', 'ready', '--offset', '1', '--limit', '2'),
      call('show', 'q', '2'),
      call('remove', 'q', '1'),
      call('remove', 'q', '1203'),
      call('pause', 'q'),
    ];
    expect(await Promise.all(together)).toMatchObject([
      [{ data: 0 }, { data: 1 }],
      { data: [['1', [2]]] },
      1,
      true,
      null,
    ]);
    expect(await call('promote', 'q')).toBe(1);
    expect(await call('status')).toMatchObject([{ ready: 1201, delayed: 0, dead: 0, paused: true }]);
    expect([await call('purge', 'q', '--yes'), await call('resume', 'q')]).toEqual([1201, null]);
    expect([await call('status'), lockFiles(dir)]).toMatchObject([[{ name: 'q', ready: 0 }], []]);
  });

  it('knows the empty queues that a stopped application declared at its last boot', async () => {
    const dir = tempDir();
    await (await owner(dir, { queues: { old: {} } })).app.close();
    const server = await owner(dir, { queues: { a: {}, b: {}, c: {} } });
    await server.mq.removeQueue('c');
    const queues = await server.mq.queues();
    await server.app.close();
    await (await guest(dir, { queues: { 'only-in-a-guest': {} } })).app.close();
    expect(await json(['status', '--dir', dir])).toEqual(queues);
    expect(await json(['publish', 'a', '1', '--dir', dir])).toEqual({ id: '1', duplicate: false });
    await expect(json(['publish', 'old', '1', '--dir', dir])).rejects.toThrow('no queue "old"');

    writeFileSync(join(dir, 'queues.json'), '{"version":2,"queues":["a","b"]}');
    expect(await json(['status', '--dir', dir])).toMatchObject([{ name: 'a', ready: 1, declared: false }]);
    expect(await printed(['status', '--dir', dir])).toMatch(/^a .* not declared$/m);
  });

  it('refuses a missing folder, an unknown queue or message and bad JSON, and creates nothing', async () => {
    const [cwd, dir] = [tempDir(), tempDir()];
    const { mq } = await owner(dir);
    const refusals: [string[], string][] = [
      [['status'], 'no data folder'],
      [['retry', 'q', '7', '--dir', dir], 'no dead message "7"'],
    ];
    await expect(printed(['status', '--dir', cwd])).rejects.toThrow('no data folder');
    await expect(printed(['pause', 'typo', '--dir', dir])).rejects.toThrow('no queue "typo" (known: "q")');
    await expect(printed(['publish', 'q', 'text', '--dir', dir])).rejects.toThrow('not JSON');
    expect(await Promise.all(refusals.map(([args]) => command(args, { cwd })))).toEqual(
      refusals.map(([, text]) => ({ code: 1, out: '', err: expect.stringContaining(text) })),
    );
    expect([readdirSync(cwd), await mq.queues()]).toMatchObject([[], [{ name: 'q', ready: 0 }]]);
  });

  it('says when a list is not the whole, and how to go on', async () => {
    const dir = tempDir();
    const { mq } = await owner(dir);
    await mq.publishMany('q', Array(250).fill({ data: 'row' }));
    const list = async (...args: string[]) => {
      const [out, notes]: string[][] = [[], []];
      await run(['list', 'q', 'ready', '--dir', dir, ...args], out.push.bind(out), notes.push.bind(notes));
      return { out, notes, rows: out.filter((line) => line.includes('row')).length };
    };
    const more = [expect.stringMatching(/^150 more ready .* --offset 100\b/)];
    expect(await list()).toMatchObject({ rows: 100, notes: more });
    const { out, notes } = await list('--json');
    expect([out.join('\n'), notes]).toEqual([JSON.stringify(await mq.list('q', 'ready'), null, 2), more]);
    expect(await list('--offset', '150')).toMatchObject({ rows: 100, notes: [] });
    expect(await list('--offset', '250')).toMatchObject({
      out: [expect.stringContaining('none of the 250')],
    });
  });

  it.each(['running', 'stopped'])(
    'removes the dead messages, and a queue, of a %s application',
    async (how) => {
      const dir = tempDir();
      const { app, mq } = await owner(dir, { queues: { q: {}, other: {} } });
      for (const data of [1, 2]) await kill(mq, data);
      await mq.publish('q', 'waiting');
      await mq.schedule('q', 'yearly', { cron: '0 0 1 1 *' });
      const call = (...args: string[]) => json([...args, '--dir', dir]);
      if (how === 'running') {
        mq.consume('other', () => {});
        await expect(call('remove-queue', 'other', '--yes')).rejects.toThrow('consumer');
      } else {
        await app.close();
        await (await owner(dir, { queues: { other: {} } })).app.close();
      }
      expect(await call('remove-dead', 'q', '--yes')).toBe(2);
      expect(await call('status')).toMatchObject([{ name: 'other' }, { name: 'q', ready: 1, dead: 0 }]);
      expect(await call('remove-queue', 'q', '--yes')).toBe(null);
      expect(await call('status')).toMatchObject([{ name: 'other' }]);
      await expect(call('remove-queue', 'q', '--yes')).rejects.toThrow('no queue "q"');
    },
  );

  it('prints the version of the package', async () => {
    expect(await printed(['--version'])).toBe(
      `${JSON.parse(readFileSync('package.json', 'utf8')).version}\n`,
    );
  });

  it('prints its usage when asked, and points to it when misused', async () => {
    expect(await Promise.all([printed(['--help']), command(['purge', 'q'])])).toMatchObject([
      expect.stringContaining('move --to'),
      { code: 2, err: expect.stringMatching(/--yes[^]*--help/) },
    ]);
  });

  it.each([
    ['', 'Give a command'],
    ['constructor', 'no command'],
    ['list q', 'list <queue> <state>'],
    ['pause a b', 'pause <queue>'],
    ['list q failed', 'one of ready'],
    ['list q dead --limit 1.5', 'whole number'],
    ['status --limit 1', 'only for list'],
    ['status --dir=', 'needs a value'],
    ['status --dir a --redis b', 'not both'],
    ['status --prefix a', 'goes with'],
    ['status --what', 'Unknown option'],
    ['move', '--to'],
    ['remove-dead q', 'every dead message. Add --yes'],
    ['remove-queue q', 'Add --yes'],
    ['pause q --yes', 'only for purge, remove-dead'],
  ])('explains what is wrong with "%s"', (line, text) => {
    expect(() => parse(line.split(' ').filter(Boolean))).toThrow(text);
  });
});

describe('publishing lines', () => {
  const chunks = (...parts: (string | Buffer)[]) => Readable.from(parts, { objectMode: false });
  const euro = Buffer.from('"€"');

  it.each([
    [
      'marks, CRLF and blank lines',
      ['\ufeff1\r\n \r\n\ufeff2\r', '\n\n"\u2028"'],
      [1, 2, '\u2028'],
      undefined,
    ],
    ['a character in two chunks', [euro.subarray(0, 2), euro.subarray(2)], ['€'], undefined],
    ['a bad line', ['1\n\n{\n2\n'], [1], /^Line 3 .* 1 message.*JSON/],
    ['lines that end with CR alone', ['1\r2\r'], [], /^Line 1 .*LF or CRLF/],
    ['an array over several lines', ['[\n1,\n2\n]'], [], /^Line 1 .*one on each line/],
    ['Latin-1', [Buffer.from('1\n"é"\n2', 'latin1')], [1], /^Line 2 .*not UTF-8/],
    ['an endless line', ['1\n', ...Array(65).fill('2'.repeat(2 ** 20)), '\n3'], [1], /^Line 2 .*64 MiB/],
    ['UTF-16', [Buffer.from('1\n2', 'utf16le')], [], /^Line 1 .*not UTF-8/],
  ])('reads %s', async (_, parts, data, problem) => {
    const { mq } = await boot({ queues: { q: {} } });
    const failure = await publishLines(chunks(...parts), (items) => mq.publishMany('q', items)).then(
      () => undefined,
      (error) => `${error.message} ${error.cause.message}`,
    );
    expect(failure).toEqual(problem && expect.stringMatching(problem));
    expect((await mq.list('q', 'ready')).map(({ data }) => data)).toEqual(data);
  });

  it('publishes nothing after a line that the queue refuses, though room is made meanwhile', async () => {
    const dir = tempDir();
    const { mq } = await owner(dir, { queues: { q: { maxSize: 50, whenFull: 'reject' } } });
    const handled: unknown[] = [];
    mq.consume('q', ({ data }) => sleep(2).then(() => void handled.push(data)));
    const { err } = await command(['publish', 'q', '-', '--dir', dir], { input: range(5000).join('\n') });
    await mq.idle();
    expect(err).toMatch(new RegExp(`^Line ${handled.length + 1} was not published[^]*QueueFullError`));
    expect(handled).toEqual(range(Math.max(50, handled.length)));
  });

  it('does not send lines again that may have arrived', async () => {
    const sent: unknown[] = [];
    const lose = (items: unknown[]) => (
      sent.push(...items),
      Promise.reject(new BackendUnavailableError('lost'))
    );
    await expect(publishLines(chunks('1\n2\n'), lose)).rejects.toThrow(/^Lines 1 to 2 .* all or not at all/);
    expect(sent).toEqual([{ data: 1 }, { data: 2 }]);
  });
});

describeWithRedis('the command on Redis', (redis) => {
  const target = (flag: string) => [flag, redis.server.url, '--prefix', redis.prefix];

  it('retries a dead message, and refuses an unknown queue or prefix', async () => {
    const { mq } = await redis.boot();
    await kill(mq, 1);
    expect(await command(['retry', 'q', '--json', ...target('--redis')])).toEqual({
      code: 0,
      out: '1\n',
      err: '',
    });
    const typos = [
      ['pause', 'typo', ...target('--redis')],
      ['status', '--redis', redis.server.url, '--prefix', 'typo'],
    ];
    for (const args of typos) await expect(printed(args)).rejects.toThrow('typo');
    expect(await clientOf(redis.server).keys('*typo*')).toEqual([]);
    expect(await mq.queues()).toMatchObject([{ name: 'q', ready: 1 }]);
  });

  it('removes the dead messages, and a queue', async () => {
    const { mq } = await redis.boot();
    await kill(mq, 1);
    await mq.publish('q', 2);
    expect(await json(['remove-dead', 'q', '--yes', ...target('--redis')])).toBe(1);
    expect(await mq.stats('q')).toMatchObject({ ready: 1, dead: 0 });
    await printed(['remove-queue', 'q', '--yes', ...target('--redis')]);
    expect(await mq.stats('q')).toMatchObject({ ready: 0 });
  });

  it('moves all that a folder holds, once its application has stopped', async () => {
    const dir = tempDir();
    const queues = { q: { keepCompletedMs: HOUR, backoff: () => HOUR }, 'held: {x}': {}, audit: {} };
    const old = await owner(dir, { queues });
    await kill(old.mq, 'dead', { group: 'g', dedupeKey: 'k', headers: { a: 'b' } });
    const consumer = old.mq.consume('q', ({ data }) =>
      data === 'done' ? 1n : Promise.reject(new Error('again')),
    );
    await old.mq.request('q', 'done', { dedupeKey: 'taken', dedupeMs: HOUR });
    await old.mq.publish('q', 'retrying', { attempts: Infinity });
    await old.seen('retrying');
    await consumer.stop();
    await old.mq.publishMany('q', [
      { data: 'g1', group: 'g' },
      { data: new Date(1), dedupeKey: 'k' },
      { data: 'g2', group: 'g', priority: 9 },
      { data: '\ud800', priority: 5 },
      { data: 'later', delayMs: 2 * HOUR },
    ]);
    await old.mq.pause('held: {x}');
    await old.mq.schedule('held: {x}', 'yearly', { cron: '0 0 1 1 *', timezone: 'UTC', data: 1n });
    await old.mq.schedule('held: {x}', 'often', { cron: '@every 9h' });
    await old.mq.pause('audit');
    old.topics.subscribe('user.*', () => {}, { durable: 'audit' });
    await old.topics.publish('user.made', 'before');
    old.set.add('a');
    (await old.set.open('Seen: URLs')).addMany(['x', 'y\nz']);
    const contents = ({ mq }: typeof old) =>
      Promise.all(
        Object.keys(queues).map(async (name) => {
          const lists = (['ready', 'delayed', 'dead', 'completed'] as const).map((state) =>
            mq.list(name, state),
          );
          const messages = (await Promise.all(lists)).flat().map((message) => ({ ...message, id: '' }));
          return [messages, await mq.schedules(name), await mq.stats(name)];
        }),
      );
    const before = await contents(old);
    const move = ['move', '--dir', dir, ...target('--to')];
    await expect(printed(move)).rejects.toThrow('Stop the application');
    await old.app.close();

    expect(await spawned(move)).toEqual({ messages: 9, schedules: 2, subscriptions: 1, setValues: 3 });
    expect(await json(move)).toEqual({ messages: 0, schedules: 0, subscriptions: 0, setValues: 0 });
    expect(await json(['status', '--dir', dir])).toEqual([]);
    const moved = await redis.boot({ queues });
    const { mq, set, topics } = moved;
    expect(await contents(moved)).toEqual(before);
    expect([[...set], [...(await set.open('Seen: URLs'))].sort()]).toEqual([['a'], ['x', 'y\nz']]);
    for (const dedupeKey of ['k', 'taken']) {
      expect(await mq.publish('q', 0, { dedupeKey })).toMatchObject({ duplicate: true });
    }
    await topics.publish('user.left', 'after');
    expect(await mq.stats('audit')).toMatchObject({ ready: 2 });
    const handled: unknown[] = [];
    expect(await mq.retryDead('q')).toBe(1);
    mq.consume('q', ({ data }) => void handled.push(data));
    await mq.idle();
    expect(handled.filter((data) => /^(dead|g\d)$/.test(`${data}`))).toEqual(['dead', 'g1', 'g2']);
  });

  it('moves what a killed application left, once, though it is killed itself', async () => {
    const dir = tempDir();
    const old = await actor(dir);
    await old.run(`
      const { mq, set } = await boot({ autoStart: false, queues: { q: {}, missed: {} } });
      await mq.publishMany('q', Array.from({ length: 2000 }, (_, data) => ({ data })));
      await mq.schedule('missed', 's', { cron: '@every 1s', data: 'run' });
      await (await set.open('Not Plain')).claim('v');`);
    await old.kill();
    const { mq, set } = await redis.boot({ queues: { q: {}, missed: {} } });
    const move = ['move', '--dir', dir, ...target('--to')];
    // Each dies when Redis has a batch that the folder has not given up yet.
    for (const DIE_AT_WRITE of ['3', '4']) {
      const args = ['--import', './test/guest/die-at-write.js', BIN, ...move];
      const child = spawn(process.execPath, args, { stdio: 'ignore', env: { DIE_AT_WRITE } });
      expect(await once(child, 'exit')).toEqual([null, 'SIGKILL']);
    }
    // Another folder's move to the same prefix must not disturb this one.
    const other = tempDir();
    await (await owner(other)).app.close();
    await spawned(['move', '--dir', other, ...target('--to')]);
    const { ready } = await mq.stats('q');
    expect((await spawned(move)).messages).toBeGreaterThan(2000 - ready);
    expect((await mq.list('q', 'ready', { limit: Infinity })).map(({ data }) => data)).toEqual(range(2000));
    expect([[...(await set.open('Not Plain'))], await clientOf(redis.server).keys('*moving*')]).toEqual([
      ['v'],
      [],
    ]);
    expect(await new Promise((resolve) => mq.consume('missed', ({ data }) => resolve(data)))).toBe('run');
  });
});
