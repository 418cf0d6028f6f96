import { expect, it } from '@jest/globals';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { boot } from '../support/app.js';
import { hurried } from '../support/hurry.js';
import { HOUR, items } from '../support/messages.js';
import { clientOf, describeWithRedis, ownServer } from '../support/redis.js';

const queues = { q: {} };

describeWithRedis('status on Redis', (redis) => {
  it('find the oldest ready message behind many of a higher priority', async () => {
    const { mq } = await redis.boot({ queues });
    const { id } = await mq.publish('q', 'old');
    await clientOf(redis.server).hincrby(`{${redis.prefix}}:queue:q:${id}`, 'timestamp', -HOUR);
    await mq.publishMany('q', items(300, { priority: 1 }));
    expect((await mq.queues())[0].oldestReadyMs).toBeGreaterThanOrEqual(HOUR);
  });

  it('report health as down while Redis is full or gone', async () => {
    const server = await ownServer();
    const { mq } = await boot({ backend: redisBackend({ url: server.url }) });
    const client = clientOf(server);
    await client.config('SET', 'maxmemory', 1);
    expect(await mq.health()).toEqual({ status: 'down', reason: expect.stringContaining('OOM') });
    await client.config('SET', 'maxmemory', 0);
    expect(await mq.health()).toEqual({ status: 'up' });
    client.disconnect();
    await server.stop();
    expect(await hurried(mq.health())).toEqual({
      status: 'down',
      reason: expect.stringContaining('Redis at'),
    });
  });
});
