import { expect, it } from '@jest/globals';
import { Phase } from '../../lib/backend/backend.js';
import { aborted, boot as bootInMemory, gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';
import { skippableUptime } from '../support/uptime.js';

eachBackend('what a drain starts', ({ boot, local, persistent }) => {
  /** Boots with a queue whose handler takes as many ms as its data says, and has had these messages. */
  async function after(history: number[], options = {}, shutdown = {}) {
    const skip = skippableUptime();
    const app = await boot({ shutdown, pools: { p: 1 } });
    const started: number[] = [];
    const work = ([{ data }]) => (started.push(data), skip(data));
    app.mq.consume('q', (given) => work([given].flat() as never), options);
    for (const ms of history) await app.mq.request('q', ms);
    started.length = 0;
    /** Closes with a backlog, and gives what started. */
    const close = async (...backlog: number[]) => {
      await app.mq.pause('q');
      await app.mq.publishMany(
        'q',
        backlog.map((data) => ({ data })),
      );
      const holding = gate();
      app.mq.consume('holding', () => holding.opened);
      await app.mq.publish('holding', 1);
      const closed = app.app.close();
      await until(() => app.phase() >= Phase.Draining);
      await app.mq.resume('q');
      holding.open();
      await closed;
      return started;
    };
    return { ...app, skip, started, close };
  }

  if (!local) {
    it('starts nothing, since other instances can', async () => {
      expect(await (await after([1])).close(1)).toEqual([]);
    });
    return;
  }

  it.each([{}, { pool: 'p' }, { batch: { size: 1, waitMs: 0 } }])(
    'starts only what has time to finish (%j)',
    async (options) => {
      const { close, infos } = await after([3000], options);
      expect(await close(3000, 3000, 3000, 3000)).toEqual([3000, 3000]);
      expect(infos.join()).toContain('returned 0 running');
      if (persistent) expect((await (await boot({ queues: { q: {} } })).mq.stats('q')).ready).toBe(2);
    },
  );

  it('drains quick work after one slow call', async () => {
    expect(await (await after([1, 1, 1, HOUR])).close(1, 1)).toEqual([1, 1]);
  });

  it('forgets slow calls that are not recent', async () => {
    expect(await (await after([HOUR, HOUR, ...range(15).map(() => 0)])).close(1)).toEqual([1]);
  });

  it('notices that quick work has become slow', async () => {
    const { close } = await after([...range(40).map(() => 0), ...range(17).map(() => HOUR)]);
    expect(await close(HOUR)).toEqual([]);
  });

  it('takes a chance on mixed work only if it would otherwise be lost', async () => {
    expect(await (await after([HOUR, 1, HOUR, 1])).close(1)).toEqual(persistent ? [] : [1]);
  });

  it('starts anything if the grace has no end', async () => {
    expect(await (await after([HOUR], {}, { graceMs: Infinity })).close(HOUR, 1)).toEqual([HOUR, 1]);
  });

  it('starts a queue that has never run', async () => {
    expect(await (await after([])).close(1, 1)).toEqual([1, 1]);
  });

  it('judges by the running call while none has ended', async () => {
    const skip = skippableUptime();
    const { mq, app, phase } = await boot();
    const [started, release] = [[] as unknown[], gate()];
    mq.consume('q', ({ data }) => (started.push(data), release.opened), 2);
    await mq.publish('q', 'first');
    await until(() => started.length > 0);
    skip(10_000);
    const closed = app.close();
    await until(() => phase() >= Phase.Draining);
    await mq.publish('q', 'second');
    release.open();
    await closed;
    expect(started).toEqual(['first']);
  });

  it.each([undefined, 'durable'])('holds for subscribers too (%s)', async (durable) => {
    const skip = skippableUptime();
    const { topics, app, phase } = await boot();
    const [started, release] = [[] as unknown[], gate()];
    const handler = async ({ data }) => (started.push(data), await release.opened, skip(3000));
    topics.subscribe('t', handler, durable ? { durable } : {});
    for (const i of range(4)) await topics.publish('t', i);
    const closed = app.close();
    await until(() => phase() >= Phase.Draining);
    release.open();
    await closed;
    expect(started).toEqual([0, 1]);
  });

  if (persistent) {
    it('keeps no handler waiting for room in a queue that starts no more', async () => {
      const { mq, app, eventsOf } = await boot({
        queues: { full: { maxSize: 1 } },
        shutdown: { drainMs: HOUR },
      });
      await mq.publishMany('full', items(1));
      mq.consume('q', () => mq.publish('full', 1));
      await mq.publish('q', 1);
      await app.close();
      expect(eventsOf('completed')).toHaveLength(1);
    });
  }
});

eachBackend('the end of the grace', ({ boot }) => {
  it.each(['queue', 'batch', 'durable', 'live'])(
    'lets an aborted handler clean up before providers close (%s)',
    async (kind) => {
      const steps: string[] = [];
      const database = { provide: 'db', useValue: { onModuleDestroy: () => steps.push('closed') } };
      const shutdown = { drainMs: 0, graceMs: 400 };
      const { mq, topics, app } = await boot({ shutdown }, { providers: [database] });
      const handler = async (given) => {
        steps.push('started');
        await aborted([given].flat()[0].signal);
        for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
        steps.push('cleaned up');
      };
      if (kind === 'queue' || kind === 'batch') {
        mq.consume('q', handler, kind === 'batch' ? { batch: { size: 1, waitMs: 0 } } : {});
        await mq.publish('q', 1);
      } else {
        topics.subscribe('t', handler, kind === 'durable' ? { durable: 'd' } : {});
        await topics.publish('t', 1);
      }
      await until(() => steps.length > 0);
      await app.close();
      expect(steps).toEqual(['started', 'cleaned up', 'closed']);
    },
  );

  it('keeps no handler waiting for a live subscriber that starts no more', async () => {
    const { mq, topics, app, eventsOf } = await boot({ shutdown: { drainMs: 0, graceMs: HOUR } });
    const [waits, published] = [gate(), gate()];
    topics.subscribe('t', () => published.opened, { buffer: 1, stallMs: Infinity });
    mq.consume('q', async () => {
      const publishes = Promise.all(range(3).map((i) => topics.publish('t', i)));
      waits.open();
      await publishes;
      published.open();
    });
    await Promise.all([mq.publish('q', 1), waits.opened]);
    await app.close();
    expect(eventsOf('completed')).toHaveLength(1);
  });
});

it('goes on in memory behind the messages that a failed request has sent back', async () => {
  const { mq, app, events } = await bootInMemory({ queues: { unserved: {} } });
  mq.consume('q', ({ data }) => data < 2 && mq.request('unserved', data));
  await mq.publishMany('q', items(4));
  await app.close();
  expect(events.map(({ type }) => type)).toEqual(['retrying', 'retrying', 'completed', 'completed']);
});

it('keeps the order of a group in memory behind a message that was sent back', async () => {
  const { mq, app, events } = await bootInMemory({ queues: { unserved: {} } });
  mq.consume('q', ({ data }) => data === 0 && mq.request('unserved', data));
  for (const data of range(2)) await mq.publish('q', data, { group: 'g' });
  await app.close();
  expect(events.map(({ type }) => type)).toEqual(['retrying']);
});
