import { expect, it } from '@jest/globals';
import { until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';

eachBackend('requests', ({ boot }) => {
  it("answers a request with the handler's result, or its final error", async () => {
    const { mq } = await boot();
    mq.consume<string>(
      'q',
      ({ data, attempt }) => {
        if (data === 'bad' || attempt === 1) throw new RangeError(`attempt ${attempt}`);
        return new Map([[data, 1n]]);
      },
      { attempts: 2, backoff: { delayMs: 1 } },
    );
    const twins = [mq.request('q', 'a', { dedupeKey: 'k' }), mq.request('q', 'b', { dedupeKey: 'k' })];
    expect(await Promise.all(twins)).toEqual([new Map([['a', 1n]]), new Map([['a', 1n]])]);
    await expect(mq.request('q', 'bad')).rejects.toMatchObject({ name: 'RangeError', message: 'attempt 2' });
  });

  it('ends a request that is aborted, cancelled, or outlived by the application', async () => {
    const { mq, app } = await boot({ queues: { q: {} } });
    const controller = new AbortController();
    const requests = [{ signal: controller.signal }, {}, {}].map((options, i) =>
      mq.request('q', i, options).catch((error) => error.code ?? error),
    );
    await until(async () => (await mq.stats('q')).ready === 3);
    controller.abort('enough');
    await mq.cancel('q', (await mq.list('q', 'ready')).find(({ data }) => data === 1)!.id);
    await Promise.all(requests.slice(0, 2));
    expect((await mq.stats('q')).ready).toBe(2);
    await expect(mq.request('q', 3, { signal: controller.signal })).rejects.toBe('enough');
    await app.close();
    expect(await Promise.all(requests)).toEqual(['enough', 'CANCELLED', 'CLOSED']);
  });
});
