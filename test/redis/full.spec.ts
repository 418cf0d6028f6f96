import { expect, it } from '@jest/globals';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { boot, gate } from '../support/app.js';
import { items } from '../support/messages.js';
import { describeWith } from '../support/programs.js';
import { redisProgram } from '../support/redis-server.js';
import { startNode } from '../support/redis-topologies.js';

const FULL = { code: 'STORAGE', message: expect.stringContaining('is full') };

async function bootAndFill(next = {}) {
  const { server, client } = await startNode();
  const app = await boot({ backend: redisBackend({ url: server.url }), queues: { q: {}, next } });
  await app.mq.publishMany('q', items(5));
  await client.config('SET', 'maxmemory', 1);
  return { ...app, client };
}

describeWith(redisProgram, 'a full Redis', () => {
  it('takes the changes to sets that outcomes wait for', async () => {
    const { mq, set, client, seen, logs } = await bootAndFill();
    mq.consume('q', ({ data }) => (set.add(`added ${data}`), set.claim(`claimed ${data}`)), { attempts: 1 });
    await seen('completed', 5);
    expect([await client.scard('{tinymq}:set:default'), logs]).toEqual([10, []]);
  });

  it('takes what handlers publish, at no cost in attempts, and nothing else meanwhile', async () => {
    const { mq, topics, seen, eventsOf } = await bootAndFill();
    const heard = topics.subscribe('t');
    const handle = async ({ data }) => {
      await mq.stats('q');
      await mq.publish('next', data);
      await topics.publish('t', data);
    };
    mq.consume('q', handle, { attempts: 1 });
    await heard.next();
    await expect(mq.publish('next', 'outside')).rejects.toMatchObject(FULL);
    await expect(topics.publish('t', 'outside')).rejects.toMatchObject(FULL);
    await seen('completed', 5);
    expect([(await mq.stats('next')).ready, eventsOf('dead')]).toEqual([5, []]);
  });

  it("takes a handler's publish that has waited for room, and nobody else's", async () => {
    const { mq, client, seen, eventsOf } = await bootAndFill({ maxSize: 1 });
    await expect(mq.publish('next', 'outside')).rejects.toMatchObject(FULL);
    await client.config('SET', 'maxmemory', 0);
    await mq.publish('next', 'first');
    const [published, sent] = [gate(), gate()];
    const outside = published.opened.then(() => {
      sent.open();
      return mq.publish('next', 'outside').catch((error) => error);
    });
    mq.consume('q', ({ data }) => (published.open(), mq.publish('next', data)));
    await sent.opened.then(() => mq.stats('next'));
    await client.config('SET', 'maxmemory', 1);
    mq.consume('next', () => {});
    await seen('completed', 11);
    expect([await outside, eventsOf('retrying')]).toMatchObject([FULL, []]);
  });
});
