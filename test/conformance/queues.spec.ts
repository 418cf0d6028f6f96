import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { AsyncLocalStorage } from 'node:async_hooks';
import { EMPTY, of, throwError } from 'rxjs';
import { QueueConsumer, type QueueMessage } from '../../lib/index.js';
import { gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

const EMPTY_STATS = { ready: 0, delayed: 0, running: 0, dead: 0, paused: false };

eachBackend('queues', ({ boot, local }) => {
  it('hands a decorated method the message, never inside publish', async () => {
    const seen: QueueMessage[] = [];
    @Injectable()
    class Mailer {
      @QueueConsumer('mail')
      send(message: QueueMessage) {
        seen.push(message);
      }
    }
    const { mq } = await boot({}, { providers: [Mailer] });
    const before = Date.now();
    const published = mq.publish('mail', { to: 'a' }, { headers: { trace: 't' } });
    expect(seen).toEqual([]);
    const { id, duplicate } = await published;
    await mq.idle();

    expect(duplicate).toBe(false);
    expect(seen).toHaveLength(1);
    expect(seen[0]).toMatchObject({
      id,
      queue: 'mail',
      data: { to: 'a' },
      attempt: 1,
      headers: { trace: 't' },
    });
    expect(seen[0].publishedAt).toBeGreaterThanOrEqual(before);
    expect(seen[0].signal.aborted).toBe(false);
    expect(await mq.stats('mail')).toEqual(EMPTY_STATS);
  });

  it('starts messages in publish order, with ids that count up', async () => {
    const { mq } = await boot();
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    const singles = await Promise.all(range(50).map((i) => mq.publish('q', i)));
    const many = await mq.publishMany(
      'q',
      range(50).map((i) => ({ data: 50 + i })),
    );
    await mq.idle();
    expect(seen).toEqual(range(100));
    const ids = [...singles, ...many].map(({ id }) => Number(id));
    expect(ids).toEqual([...new Set(ids)].sort((a, b) => a - b));
    expect(await mq.publishMany('q', [])).toEqual([]);
  });

  it('runs exactly as many handlers as the concurrency allows, and follows setConcurrency', async () => {
    const { mq } = await boot();
    const release = gate();
    let started = 0;
    mq.consume('q', () => (started++, release.opened), 3);
    await Promise.all(range(10).map((i) => mq.publish('q', i)));
    await until(() => started >= 3);
    expect(await mq.stats('q')).toMatchObject({ running: 3, ready: 7 });
    expect((await mq.list('q', 'running')).map(({ data }) => data)).toEqual([0, 1, 2]);
    await mq.setConcurrency('q', 5);
    await until(() => started >= 5);
    expect(await mq.stats('q')).toMatchObject({ running: 5, ready: 5 });
    release.open();
    await mq.idle();
    expect(started).toBe(10);
  });

  it('refuses an undeclared queue, listing the declared ones', async () => {
    const { mq } = await boot({ queues: { mail: {}, sms: {} } });
    await expect(mq.publish('mial', 1)).rejects.toMatchObject({
      code: 'UNKNOWN_QUEUE',
      message: expect.stringContaining('"mail", "sms"'),
    });
    await expect(mq.stats('constructor')).rejects.toMatchObject({ code: 'UNKNOWN_QUEUE' });
  });

  it('stores all of publishMany or none', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const items = [{ data: 1 }, { data: { f() {} } }];
    await expect(mq.publishMany('q', items)).rejects.toMatchObject({ code: 'INVALID_PAYLOAD' });
    await expect(mq.publishMany('q', [{ data: 1 }, { data: 2, priority: 1.5 }])).rejects.toThrow(
      '[1].priority',
    );
    expect(await mq.stats('q')).toEqual(EMPTY_STATS);
  });

  it('copies a payload at publish, and brings back what JSON cannot hold', async () => {
    const { mq } = await boot();
    const make = () => ({
      date: new Date(5),
      big: 2n ** 70n,
      bytes: Buffer.from([0, 255]),
      nested: new Map([['k', new Set([NaN, undefined, new Uint8Array([1])])]]),
      list: ['\ud800', null],
    });
    const seen: unknown[] = [];
    mq.consume('q', ({ data }) => void seen.push(data));
    const payload = make();
    const published = mq.publish('q', payload);
    payload.list.push('late');
    await published;
    await mq.publish('q', undefined);
    await mq.idle();
    expect(seen).toStrictEqual([make(), undefined]);
  });

  it('refuses a payload past maxPayloadBytes', async () => {
    const { mq } = await boot({ queues: { q: {} }, maxPayloadBytes: 100 });
    await mq.publish('q', 'x'.repeat(98));
    await expect(mq.publish('q', 'é'.repeat(50))).rejects.toThrow('maxPayloadBytes (100)');
    expect((await mq.stats('q')).ready).toBe(1);
  });

  it('takes any text as a name, key or header', async () => {
    const names = [
      '123',
      'a:b',
      'a/b',
      '词',
      '..',
      'CON',
      'Mail',
      'mail',
      '__proto__',
      '\ud800',
      '😀'.repeat(200),
    ];
    const { mq } = await boot();
    const seen: unknown[] = [];
    for (const name of names) {
      mq.consume(name, ({ queue, data, headers }) => void seen.push([queue, data, headers.h]));
      await mq.publish(name, name, { dedupeKey: name, headers: { h: name } });
      await mq.idle();
    }
    expect(seen).toEqual(names.map((name) => [name, name, name]));
    expect(() => mq.consume('', () => {})).toThrow('non-empty text of up to 200');
    expect(() => mq.consume('x'.repeat(201), () => {})).toThrow('non-empty text of up to 200');
  });

  it('accepts a value, a promise or an Observable from a handler', async () => {
    const { mq, eventsOf } = await boot({ queueDefaults: { attempts: 1 } });
    const results = [1, Promise.resolve(2), of(0, 3), Promise.resolve(of(4)), EMPTY, throwError(() => 'no')];
    mq.consume<number>('q', ({ data }) => results[data]);
    for (const i of results.keys()) await mq.publish('q', i);
    await mq.idle();
    expect(eventsOf('completed').map(({ result }) => result)).toEqual([1, 2, 3, 4, undefined]);
    expect(eventsOf('dead').map(({ error }) => error)).toEqual(['no']);
  });

  it('gives the same order from any offset, whatever schedules lie between', async () => {
    const { mq } = await boot({ queues: { q: {} } });
    const month = 31 * 86_400_000;
    for (const data of range(3)) await mq.publish('q', data);
    for (const data of [3, 4]) await mq.publish('q', data, { delayMs: 20 });
    for (const data of range(5)) await mq.publish('q', data, { delayMs: (1 + 3 * data) * month });
    for (const n of [1, 4, 5, 9]) await mq.schedule('q', `s${n}`, { cron: `0 0 1 ${n} *` });
    await until(async () => (await mq.stats('q')).ready === 5);
    for (const state of ['ready', 'delayed'] as const) {
      for (const offset of range(7)) {
        const page = await mq.list('q', state, { offset, limit: 2 });
        expect(page.map(({ data }) => data)).toEqual(range(5).slice(offset, offset + 2));
      }
    }
  });

  it('lists a page at a time', async () => {
    const { mq } = await boot({ queues: { q: {}, other: {} } });
    const [{ id }] = await mq.publishMany(
      'q',
      range(120).map((data) => ({ data })),
    );
    const page = async (options?: object) => (await mq.list('q', 'ready', options)).map(({ data }) => data);
    expect(await page()).toEqual(range(100));
    expect(await page({ offset: 117, limit: 5 })).toEqual([117, 118, 119]);
    expect(await page({ limit: 0 })).toEqual([]);
    expect(await mq.get('q', id)).toMatchObject({ id, data: 0, state: 'ready', attempt: 0, priority: 0 });
    expect(await mq.get('other', id)).toBeUndefined();
    await expect(mq.list('q', 'waiting' as never)).rejects.toThrow('one of "ready"');
  });

  it("shows a handler neither the publisher's async store nor the last message's", async () => {
    const storage = new AsyncLocalStorage<string>();
    const { mq, topics } = await storage.run('boot', () => boot());
    const stores: unknown[] = [];
    const handler = () => {
      stores.push(storage.getStore());
      storage.enterWith('previous');
    };
    storage.run('setup', () => [mq.consume('q', handler), topics.subscribe('t', handler)]);
    const publish = () => Promise.all([mq.publish('q', 1), topics.publish('t', 1)]);
    await Promise.all([storage.run('first', publish), storage.run('second', publish)]);
    await mq.idle();
    await until(() => stores.length === 4);
    expect(stores).toEqual([undefined, undefined, undefined, undefined]);
  });

  it('lets timers run while it works through a large backlog', async () => {
    const count = local ? 20_000 : 3000;
    const { mq } = await boot({ queues: { q: {} } });
    await mq.publishMany(
      'q',
      range(count).map((data) => ({ data })),
    );
    let handled = 0;
    mq.consume('q', () => void handled++, 16);
    await until(() => handled > 0);
    expect(handled).toBeLessThan(count);
    await mq.idle();
    expect(handled).toBe(count);
  });
});
