import { expect, it, jest } from '@jest/globals';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ScriptClient } from '../../lib/backend/redis/script/client.js';
import { run } from '../../lib/cli/run.js';
import { fileBackend, PermanentError } from '../../lib/index.js';
import { boot, cleanUp, range, tempDir, until } from '../support/app.js';
import { Proxy } from '../support/proxy.js';
import { loadKeys } from '../support/redis-fixture.js';
import { startInstance } from '../support/redis-instances.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const queues = { part: {}, whole: {} };
const partsOf = (data: unknown[], queue = 'part') => data.map((data) => ({ queue, data }));

describeWithRedis('parts on Redis', (redis) => {
  const leftovers = () =>
    clientOf(redis.server)
      .keys(`{${redis.prefix}}:*`)
      .then((keys) =>
        keys.filter((key) => /chore|moving|:\d+$/.test(key) && key.match(/:(queue|chore|has-chores|moving)/)),
      );

  it('are counted once when the answer to a settlement is lost', async () => {
    const proxy = await Proxy.to(redis.server.port);
    const { mq, logs } = await redis.boot({ queues }, { url: proxy.url });
    const runs: unknown[] = [];
    await mq.publish('whole', 0, { parts: partsOf(range(3)) });
    mq.consume('part', ({ data }) => data !== 1 && proxy.cutAt('"settle"'));
    mq.consume('whole', ({ parts }) => void runs.push(parts));
    await until(() => runs.length > 0);
    await until(() =>
      mq.idle().then(
        () => true,
        () => false,
      ),
    );
    expect(logs.join()).toContain('Lost the connection');
    expect(runs).toEqual([{ total: 3, completed: 3, dead: 0, removed: 0 }]);
  });

  it('are cancelled by another instance if the caller dies half way, and none starts', async () => {
    const { mq } = await redis.boot({ queues });
    const { id } = await mq.publish('whole', 0, { parts: partsOf(range(3000)) });
    const proxy = await Proxy.to(redis.server.port);
    const caller = await startInstance({ url: proxy.url, prefix: redis.prefix }, { queues });
    let cancelled = false;
    proxy.beforeUpload = async (text) => {
      if (cancelled) await caller.kill().then(() => new Promise(() => {}));
      cancelled = text.includes('"action":"remove"');
    };
    await expect(caller.call('mq.cancel', 'whole', id)).rejects.toThrow('exited');
    expect(await clientOf(redis.server).zcard(`{${redis.prefix}}:queue:part:prioritized`)).toBe(2500);
    const handler = jest.fn();
    mq.consume('part', handler);
    await until(async () => (await leftovers()).length === 0);
    expect(handler).not.toHaveBeenCalled();
  }, 30_000);

  // Two batches, which part the second family, and the call that ends them.
  it.each(range(3))('find their parents after a move that lost answer %i', async (lost) => {
    const dir = tempDir();
    const old = await boot({ backend: fileBackend({ dir }), queues });
    // Each queue has a parent of parts in the other.
    await old.mq.publish('part', 'first', { parts: partsOf(['a', 'b'], 'whole') });
    const { id } = await old.mq.publish('whole', 'second', { parts: partsOf(range(600)) });
    await old.mq.cancel('part', `${Number(id) + 1}`);
    await old.app.close();

    const { call } = ScriptClient.prototype;
    let answers = 0;
    const spies = [
      jest.spyOn(console, 'error').mockImplementation(() => {}),
      jest.spyOn(ScriptClient.prototype, 'call').mockImplementation(async function (this: ScriptClient, op) {
        const answer = await call.call(this, op);
        if (op.op === 'moveEntries' && answers++ === lost) throw new Error('Interrupted');
        return answer;
      }),
    ];
    cleanUp(() => spies.forEach((spy) => spy.mockRestore()));
    const move = () =>
      run(['move', '--dir', dir, '--to', redis.server.url, '--prefix', redis.prefix], () => {});
    await expect(move()).rejects.toThrow('Interrupted');
    await move();

    const { mq } = await redis.boot({ queues });
    const runs: unknown[] = [];
    for (const queue of ['part', 'whole'])
      mq.consume(queue, ({ data, parts }) => void (parts && runs.push(data)), { concurrency: 50 });
    await mq.idle();
    expect(runs).toEqual(['first']);
    expect(await mq.list('whole', 'dead')).toMatchObject([
      { parts: { total: 600, completed: 599, removed: 1 } },
    ]);
    expect((await leftovers()).filter((key) => key.includes('moving-parents'))).toEqual([]);
  });

  it('do not keep their parent waiting after a move if damage has taken them', async () => {
    const dir = tempDir();
    const old = await boot({ backend: fileBackend({ dir }), queues });
    await old.mq.publish('whole', 'doc', { parts: partsOf(['lost']) });
    await old.app.close();
    const segment = join(dir, 'log', '000000000001.log');
    writeFileSync(segment, readFileSync(segment, 'latin1').replace('lost', 'LOST'), 'latin1');
    const spy = jest.spyOn(console, 'error').mockImplementation(() => {});
    cleanUp(() => spy.mockRestore());
    await run(['move', '--dir', dir, '--to', redis.server.url, '--prefix', redis.prefix], () => {});

    const { mq } = await redis.boot({ queues });
    expect(await mq.list('whole', 'dead')).toMatchObject([{ parts: { total: 1, removed: 1 } }]);
  });

  // Never write this file again.
  it('go on from keys of format version 3', async () => {
    await loadKeys(clientOf(redis.server), 'test/fixtures/redis-format-3-parts.json', redis.prefix);
    const { mq } = await redis.boot({ queues });
    const runs: unknown[] = [];
    mq.consume('part', ({ data }) => data === 'bad' && Promise.reject(new PermanentError()));
    mq.consume('whole', ({ parts }) => void runs.push(parts));
    expect(await mq.list('part', 'dead')).toMatchObject([{ parent: { queue: 'whole', id: '1' } }]);
    await mq.promote('part');
    await mq.idle();
    expect(runs).toEqual([{ total: 4, completed: 2, dead: 1, removed: 1 }]);
  });
});
