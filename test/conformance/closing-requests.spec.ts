import { expect, it, jest } from '@jest/globals';
import { Phase } from '../../lib/backend/backend.js';
import { RedisStorage } from '../../lib/backend/redis/storage.js';
import { PermanentError, RetryLater } from '../../lib/index.js';
import { createTestKit } from '../../lib/testing/index.js';
import { boot as bootInMemory, gate, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR } from '../support/messages.js';

const patient = { drainMs: 60_000, graceMs: 60_000 };

eachBackend('requests in a shutdown', ({ boot, local, persistent }) => {
  const reactions = {
    'lets it through': (error) => Promise.reject(error),
    'throws its own': () => Promise.reject(new PermanentError('no vector')),
  };

  it.each(Object.keys(reactions))('a refused one costs no attempt if the handler %s', async (reaction) => {
    const { mq, app, phase, events } = await boot({ shutdown: { ...patient, drainMs: 0 } });
    const started = gate();
    mq.consume('embed', () => 'vector');
    const handler = async () => {
      started.open();
      await until(() => phase() >= Phase.Finishing);
      return mq.request('embed', 1).catch(reactions[reaction]);
    };
    mq.consume('q', handler, { attempts: 1 });
    await Promise.all([mq.publish('q', 1), started.opened]);
    await app.close();
    expect(events).toMatchObject([{ type: 'retrying', delayMs: 0 }]);
    if (!persistent) return;
    const next = await boot();
    next.mq.consume('q', () => {}, { attempts: 1 });
    await next.mq.idle();
    expect(next.events).toMatchObject([{ type: 'completed', attempt: 1 }]);
  });

  it.each(['has no consumer', 'is paused', 'delays it'])(
    'a handler does not wait for a queue that %s, and is not started again',
    async (why) => {
      const { mq, app, events } = await boot({ shutdown: patient, queues: { embed: {} } });
      if (why !== 'has no consumer') mq.consume('embed', () => {});
      if (why === 'is paused') await mq.pause('embed');
      mq.consume('q', () => mq.request('embed', 1, why === 'delays it' ? { delayMs: HOUR } : {}), {
        attempts: 1,
      });
      await mq.publish('q', 1);
      await until(async () => ((stats) => stats.ready + stats.delayed)(await mq.stats('embed')));
      await app.close();
      expect(events).toMatchObject([{ type: 'retrying', queue: 'q', error: { code: 'CLOSED' } }]);
    },
  );

  it.each(['paused', 'held', 'at its rate limit'])(
    'a handler does not wait for a group that is %s',
    async (why) => {
      const { mq, app, eventsOf } = await boot({ shutdown: patient });
      const group = { group: 'a' };
      const rateLimit = why === 'at its rate limit' ? { max: 1, perMs: HOUR } : undefined;
      const embed = () => why === 'held' && Promise.reject(new RetryLater(HOUR, { wholeGroup: true }));
      mq.consume('embed', embed, { perGroup: { concurrency: 2, rateLimit } });
      const { id } = await mq.publish('embed', 0, group);
      await mq.idle().then(() => mq.cancel('embed', id));
      if (why === 'paused') await mq.pause('embed', group);
      mq.consume('q', () => mq.request('embed', 1, group), { attempts: 1 });
      await mq.publish('q', 1);
      await until(async () => (await mq.stats('embed')).ready);
      await app.close();
      expect(eventsOf('retrying').at(-1)).toMatchObject({ queue: 'q', error: { code: 'CLOSED' } });
    },
  );

  it("a handler's own failure still counts", async () => {
    const { mq, app, phase, events } = await boot();
    const started = gate();
    const handler = () => (
      started.open(),
      until(() => phase() >= Phase.Draining).then(() => Promise.reject(new Error()))
    );
    mq.consume('q', handler, { attempts: 1 });
    await Promise.all([mq.publish('q', 1), started.opened]);
    await app.close();
    expect(events).toMatchObject([{ type: 'dead' }]);
  });

  if (local) {
    it('the drain waits for a retry that falls due in time', async () => {
      const { mq, app } = await boot({ shutdown: patient });
      const handler = ({ attempt }) => (attempt === 1 ? Promise.reject(new Error()) : 'vector');
      mq.consume('embed', handler, { backoff: () => 150 });
      const answer = mq.request('embed', 1);
      await app.close();
      expect(await answer).toBe('vector');
    });
  } else {
    it.each(['running', 'ready', 'delayed'])(
      'another instance may answer a message that is %s',
      async (state) => {
        const [worker, web] = [await boot(), await boot({ shutdown: patient, queues: { embed: {} } })];
        const release = gate<string>();
        worker.mq.consume('embed', () => release.opened);
        if (state === 'ready') await web.mq.publish('embed', 0);
        const answer = web.mq.request('embed', 1, state === 'delayed' ? { delayMs: 200 } : {});
        await until(async () => (await web.mq.stats('embed'))[state] > 0);
        const looks = jest.spyOn(RedisStorage.prototype, 'startsInMs');
        const closed = web.app.close();
        await until(() => looks.mock.calls.length > 3);
        looks.mockRestore();
        release.open('vector');
        expect(await answer).toBe('vector');
        await closed;
      },
    );

    it.each(['paused', 'delayed', 'gone'])('no instance answers if all is %s', async (why) => {
      const [worker, web] = [await boot(), await boot({ shutdown: patient, queues: { embed: {} } })];
      worker.mq.consume('embed', () => {});
      if (why !== 'delayed') await (why === 'paused' ? web.mq.pause('embed') : worker.app.close());
      const answer = web.mq.request('embed', 1, why === 'delayed' ? { delayMs: HOUR } : {});
      await Promise.all([expect(answer).rejects.toMatchObject({ code: 'CLOSED' }), web.app.close()]);
    });
  }
});

it("a shutdown waits for no delay on the test kit's clock, which stands still", async () => {
  const kit = createTestKit();
  const { mq, app } = await bootInMemory(
    { shutdown: patient },
    { customise: (builder) => kit.apply(builder) },
  );
  mq.consume('embed', () => {});
  const answer = mq.request('embed', 1, { delayMs: 1000 });
  await Promise.all([expect(answer).rejects.toMatchObject({ code: 'CLOSED' }), app.close()]);
});
