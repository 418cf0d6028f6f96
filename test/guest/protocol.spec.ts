import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { writeFileSync } from 'node:fs';
import { connectToOwner } from '../../lib/backend/file/lock.js';
import { readOwner } from '../../lib/backend/file/lock/owner.js';
import { within } from '../../lib/common/runtime/time.js';
import { METHODS } from '../../lib/guest/methods.js';
import { MAX_CALLS, ticketPath, VERSION } from '../../lib/guest/protocol.js';
import { cleanUp, range, tempDir, until } from '../support/app.js';
import { guest, owner } from './support.js';

const line = (...message: unknown[]) => `${JSON.stringify(message)}\n`;

/** A connection that says whatever the test wants, after a hello that is right unless it is changed. */
async function raw(dir: string, hello: object | null = {}) {
  const record = readOwner(dir)!;
  const socket = await connectToOwner(dir, record);
  cleanUp(() => socket.destroy());
  let heard = '';
  socket.on('data', (text) => (heard += text));
  if (hello) {
    writeFileSync(ticketPath(dir, 'ticket'), '');
    socket.write(line('hello', { version: VERSION, key: record.guestKey, ticket: 'ticket', ...hello }));
    await until(() => heard !== '' || socket.destroyed);
  }
  return { socket, heard: () => heard, cutOff: () => until(() => socket.destroyed) };
}

describe("the owner's side of the protocol", () => {
  it.each([
    ['the wrong key', { key: '0'.repeat(32) }],
    ['no key', { key: undefined }],
    ['no ticket in the folder', { ticket: 'another' }],
    ['a long hello', { more: 'x'.repeat(1000) }],
  ])('tells nothing to one with %s', async (_, hello) => {
    const dir = tempDir();
    const { logs } = await owner(dir);
    const { socket, heard } = await raw(dir, hello);
    expect([socket.destroyed, heard(), logs]).toEqual([true, '', []]);
  });

  it('names its version to a guest of another', async () => {
    const dir = tempDir();
    await owner(dir);
    expect((await raw(dir, { version: VERSION + 1 })).heard()).toBe(line('version', VERSION));
  });

  it('refuses what MqService refuses, in the same words, and goes on serving', async () => {
    const dir = tempDir();
    const { mq, logs } = await owner(dir);
    mq.consume('q', () => {}, { schedule: { cron: '0 0 1 1 *' } });
    const cron = '0 0 1 1 *';
    const wrong: [string, object, () => Promise<unknown>][] = [
      ['unschedule', { name: '@declared' }, () => mq.unschedule('q', '@declared')],
      ['schedule', { name: '@declared', cron, payload: '1' }, () => mq.schedule('q', '@declared', { cron })],
      ['schedule', { name: 'a', cron: 'soon', payload: '1' }, () => mq.schedule('q', 'a', { cron: 'soon' })],
      ['list', { state: 'lost', offset: 0, limit: 1 }, () => mq.list('q', 'lost' as never)],
      ['get', { id: { dedupeKey: '' } }, () => mq.get('q', { dedupeKey: '' })],
      ['cancel', {}, () => mq.cancel('q', undefined as never)],
      ['promote', { id: null }, () => mq.promote('q', null as never)],
      ['retryDead', { id: 1 }, () => mq.retryDead('q', 1 as never)],
      ['removeFinished', { state: 'dead', id: 1 }, () => mq.removeDead('q', 1 as never)],
    ];
    const { socket, heard } = await raw(dir);
    for (const [i, [name, args, direct]] of wrong.entries()) {
      const { message } = (await direct().catch((error) => error)) as Error;
      socket.write(line('call', i + 1, name, { queue: 'q', ...args }));
      const answer = new RegExp(`^\\["\\w+",${i + 1}\\b.*\\n`, 'm');
      await until(() => socket.destroyed || answer.test(heard()));
      expect(JSON.parse(answer.exec(heard())?.[0] ?? '"cut off"')).toMatchObject([
        'failed',
        i + 1,
        { code: 'INVALID_OPTION', message },
      ]);
    }
    expect([await mq.schedules('q'), logs]).toMatchObject([[{ name: '@declared' }], []]);
  });

  it('keeps only so many connections that have not said hello', async () => {
    const dir = tempDir();
    await owner(dir);
    const { mq } = await guest(dir);
    const strangers = await Promise.all(range(250).map(() => raw(dir, null)));
    await until(() => strangers.some(({ socket }) => socket.destroyed));
    await mq.publish('q', 1);
    expect(strangers.filter(({ socket }) => !socket.destroyed).length).toBeGreaterThanOrEqual(200);
  });

  it('cuts off a guest that sends too much, and drops its waiting publishes', async () => {
    const dir = tempDir();
    const { mq, logs } = await owner(dir, { queues: { q: { maxSize: 1 } } });
    const eager = await raw(dir);
    const publish = (id: number) => line('call', id + 1, 'publish', { queue: 'q', draft: { payload: '1' } });
    eager.socket.write(
      range(MAX_CALLS + 2)
        .map(publish)
        .join(''),
    );
    await eager.cutOff();
    expect([await mq.purge('q'), await mq.purge('q')]).toEqual([1, 0]);
    const endless = await raw(dir);
    endless.socket.write(Buffer.alloc(65 * 1024 * 1024, '['));
    await endless.cutOff();
    expect(logs).toEqual([
      expect.stringMatching(/cut off.*Too many/),
      expect.stringMatching(/cut off.*longer/),
    ]);
  });

  it('does no more for a guest that has stopped reading, serves the others, and cuts it off', async () => {
    const dir = tempDir();
    const server = await owner(dir);
    await server.mq.publish('q', 'x'.repeat(1_000_000));
    const { socket } = await raw(dir);
    const gets = range(100).map((i) => line('call', i + 1, 'get', { queue: 'q', id: '1' }));
    socket.pause().write([...gets, line('call', 101, 'purge', { queue: 'q' })].join(''));
    // Nest has one logger in a process, which is that of the last application.
    const { mq, logs } = await guest(dir);
    await mq.publish('q', 2);
    expect(logs).toEqual([]);
    await until(() => logs.length > 0);
    expect(logs).toEqual([expect.stringContaining('does not read')]);
    expect(await server.mq.stats('q')).toMatchObject({ ready: 2 });
  });

  it('reads the messages of a list no faster than the guest takes them', async () => {
    const dir = tempDir();
    const { mq } = await owner(dir);
    await mq.publishMany('q', Array(5).fill({ data: 'x'.repeat(2_200_000) }));
    const { socket, heard } = await raw(dir);
    socket.write(line('call', 1, 'list', { queue: 'q', state: 'ready', offset: 0, limit: 100 }));
    await new Promise((resolve) => socket.once('data', () => resolve(socket.pause())));
    await mq.purge('q');
    socket.resume();
    await until(() => heard().includes('["done",1'));
    expect(heard().match(/^\["part"/gm)).toHaveLength(2);
  });

  it('lets a guest that is slow to read have all of its answer before it closes', async () => {
    const dir = tempDir();
    const { app, mq } = await owner(dir);
    const { socket, heard, cutOff } = await raw(dir);
    const drafts = Array(20_000).fill({ payload: '0' });
    socket.pause().write(line('call', 1, 'publishMany', { queue: 'q', drafts }));
    await until(async () => (await mq.stats('q')).ready > 0);
    const closed = app.close();
    await within(400, closed);
    socket.resume();
    await until(() => socket.destroyed || heard().endsWith(line('bye', 1)));
    socket.end();
    await Promise.all([cutOff(), closed]);
    expect(heard().slice(-50)).toContain(`"20000","duplicate":false}]]\n${line('bye', 1)}`);
  });

  it('survives anything, and stores only what it can read back', async () => {
    const dir = tempDir();
    const server = await owner(dir);
    const odd = fc.oneof(
      fc.jsonValue({ maxDepth: 2 }),
      fc.constantFrom('', -1, 1e300, 0.5, '__proto__', '{"$mq":9}', {}),
    );
    const mostly = (...good: unknown[]) => fc.oneof({ arbitrary: fc.constantFrom(...good), weight: 6 }, odd);
    const payload = mostly('1', '"a"', 'null', '{"a":[]}', '{"cut":');
    const draft = fc.record(
      {
        payload,
        headers: mostly({ a: 'b' }),
        dueAt: mostly(1, 4e12),
        priority: mostly(3),
        dedupeKey: mostly('k'),
        latest: mostly(true),
        dedupeMs: mostly(5),
        attempts: mostly(2, null),
        group: mostly('g'),
      },
      { requiredKeys: ['payload'] },
    );
    const [queue, id, set, text] = [mostly('q', 'other'), mostly('1', '2'), mostly('s'), mostly('a')];
    const values = mostly([], ['a'], [1]);
    const shapes: Record<keyof typeof METHODS, Record<string, fc.Arbitrary<unknown>>> = {
      publish: { queue, draft },
      request: { queue, draft },
      publishMany: { queue, drafts: fc.array(draft, { maxLength: 2 }) },
      counts: { queue },
      purge: { queue },
      schedules: { queue },
      removeQueue: { queue: mostly('other') },
      get: { queue, id },
      cancel: { queue, id },
      promote: { queue, id },
      retryDead: { queue, id },
      list: { queue, state: mostly('ready'), offset: mostly(0), limit: mostly(5) },
      setPaused: { queue, paused: mostly(true, false) },
      removeFinished: { queue, state: mostly('dead'), id },
      schedule: { queue, name: text, cron: mostly('0 0 1 1 *'), timezone: mostly('UTC'), payload },
      unschedule: { queue, name: text },
      overview: {},
      checkHealth: {},
      idle: {},
      publishToTopic: { topic: text, payload, headers: mostly({}) },
      readSet: { set },
      writeSet: { set, clear: mostly(false), remove: values, add: values },
      claim: { set, value: text },
    };
    const calls = Object.entries(shapes).map(([name, shape]) => ({
      weight: name === 'publish' ? 15 : 1,
      arbitrary: fc
        .tuple(fc.record(shape), fc.boolean())
        .map((rest) => (n: number) => line('call', n, name, ...rest)),
    }));
    const nonsense = fc.oneof(
      fc.uint8Array(),
      fc
        .array(mostly('call', 'abort', 'hello', 1, 2, 'constructor', 'counts'))
        .map((words) => line(...words)),
      fc.json().map((json) => `${json}\n`),
    );
    const step = fc.oneof(...calls, { weight: 4, arbitrary: nonsense.map((bytes) => () => bytes) });
    const everything = async ({ mq }: typeof server) => [
      ...(await mq.list('q', 'ready', { limit: Infinity })),
      ...(await mq.list('q', 'delayed', { limit: Infinity })),
      ...(await mq.schedules('q')),
    ];
    const property = fc.asyncProperty(fc.array(step, { minLength: 4 }), async (steps) => {
      const { socket, heard } = await raw(dir);
      steps.forEach((make, i) => socket.write(make(i + 1)));
      socket.write(line('call', 999, 'counts', { queue: 'q' }));
      await until(() => socket.destroyed || heard().includes('["done",999'));
      socket.destroy();
      await everything(server);
    });
    await fc.assert(property, { seed: 12, numRuns: 300 });

    await server.mq.publish('q', 'still well');
    const stored = await everything(server);
    await server.app.close();
    const next = await owner(dir);
    expect(new Set(await everything(next))).toEqual(new Set(stored));
    expect([...server.logs, ...next.logs].filter((text) => !/cut off|no longer declared/.test(text))).toEqual(
      [],
    );
    expect(server.logs.length).toBeGreaterThan(100);
  });
});
