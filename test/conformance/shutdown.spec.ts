import { expect, it } from '@jest/globals';
import { aborted, gate } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR, items } from '../support/messages.js';

eachBackend('shutdown', ({ boot, local, persistent }) => {
  it('ends a request that is still waiting for room when a slow write outlasts the shutdown', async () => {
    const { mq, app } = await boot({ queues: { q: { maxSize: 1 } }, shutdown: { drainMs: 0, graceMs: 0 } });
    const large = mq.publish('q', 'x'.repeat(15_000_000));
    const request = mq.request('q', 2).catch((error) => error.code);
    await app.close();
    await large;
    expect(await request).toBe('CLOSED');
  });

  it('settles a publisher that is waiting for room at shutdown, and loses nothing it acknowledged', async () => {
    const options = { queues: { q: { maxSize: 1 } }, shutdown: { drainMs: 0, graceMs: 0 } };
    const { mq, app } = await boot(options);
    mq.consume('q', ({ signal }) => aborted(signal));
    await mq.publish('q', 1);
    const waiting = mq.publish('q', 2).then(
      () => 'stored',
      (error) => error.code,
    );
    await app.close();
    expect(await waiting).toBe(persistent ? 'stored' : 'CLOSED');
    if (persistent) expect((await (await boot(options)).mq.stats('q')).ready).toBe(2);
  });

  it('says what a slow shutdown waits for, and how many messages it returned', async () => {
    const { app, mq, infos } = await boot({ shutdown: { drainMs: 0, graceMs: 1400 } });
    const started = gate();
    mq.consume('slow', ({ signal }) => (started.open(), aborted(signal)));
    await mq.publish('slow', 1);
    await started.opened;
    await app.close();
    expect(infos.slice(1)).toEqual([
      expect.stringContaining('waiting for 1 running handler(s) of queue "slow"'),
      expect.stringContaining('returned 1 running message(s)'),
    ]);
  });

  if (local) {
    it('hands over a partial batch at shutdown', async () => {
      const { mq, app, eventsOf } = await boot();
      mq.consume('q', () => {}, { batch: { size: 10, waitMs: HOUR } });
      await mq.publishMany('q', items(2));
      await app.close();
      expect(eventsOf('completed')).toHaveLength(2);
    });
  }

  if (persistent) {
    it('returns a message that outlasts the shutdown, at no cost in attempts', async () => {
      const first = await boot({ shutdown: { drainMs: 0, graceMs: 10 } });
      const [started, reason] = [gate(), gate<unknown>()];
      first.mq.consume('q', ({ signal }) => {
        started.open();
        return aborted(signal).then((why) => (reason.open(why), Promise.reject(why)));
      });
      await first.mq.publish('q', 1);
      await started.opened;
      await first.app.close();
      expect(await reason.opened).toMatchObject({ code: 'CLOSED' });

      const { mq, eventsOf } = await boot();
      mq.consume('q', () => {}, { attempts: 1, maxCrashes: 1 });
      await mq.idle();
      expect(eventsOf('completed')).toMatchObject([{ attempt: 1 }]);
    });
  }
});
