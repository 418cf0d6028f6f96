import { expect, it, jest } from '@jest/globals';
import { cpSync } from 'node:fs';
import { run } from '../../lib/cli/run.js';
import { fileBackend, PermanentError, RetryLater, type StepMessage } from '../../lib/index.js';
import { bootBoard } from '../board/board.js';
import { boot, cleanUp, gate, tempDir } from '../support/app.js';
import { Proxy } from '../support/proxy.js';
import { loadKeys } from '../support/redis-fixture.js';
import { clientOf, describeWithRedis, ownServer } from '../support/redis.js';

const queues = { q: { deadLetter: 'alerts' }, alerts: {} };

/** Has two steps, and then dies. */
function dying(ran: string[]) {
  return async ({ step }: StepMessage) => {
    for (const name of ['z:1', 'a']) await step(name, () => (ran.push(name), new Date(1)));
    throw new PermanentError('no');
  };
}

describeWithRedis('steps and dead letters on Redis', (redis) => {
  async function expectOneOfEach(app: Awaited<ReturnType<typeof boot>>) {
    const ran: string[] = [];
    app.mq.consume('q', dying(ran));
    await app.seen('dead');
    expect(await app.mq.list('q', 'dead')).toMatchObject([{ attempt: 1, steps: ['z:1', 'a'] }]);
    expect([ran, (await app.mq.stats('alerts')).ready]).toEqual([['z:1', 'a'], 1]);
  }

  it.each(['renew', 'step', 'settle'])('happen once when the answer to %s is lost', async (op) => {
    const proxy = await Proxy.to(redis.server.port);
    const app = await redis.boot({ queues }, { url: proxy.url });
    await app.mq.publish('q', 1);
    proxy.cutAt(`"op":"${op}"`);
    await expectOneOfEach(app);
    expect(app.logs.join()).toContain('Lost the connection');
  });

  it('are not refused by a full Redis', async () => {
    const server = await ownServer();
    const app = await redis.boot({ queues }, { url: server.url });
    await app.mq.publish('q', 1);
    await clientOf(server).config('SET', 'maxmemory', 1);
    await expect(app.mq.publish('alerts', 1)).rejects.toThrow('is full');
    await expectOneOfEach(app);
  });

  it.each(['start', 'store'])(
    'do not %s once another instance has the lock, unnoticed here',
    async (what) => {
      const { mq, logs } = await redis.boot();
      const steal = () => clientOf(redis.server).set(`{${redis.prefix}}:queue:q:1:lock`, 'other');
      const ended = gate<unknown>();
      let ran = 0;
      mq.consume('q', async ({ step, signal }) => {
        if (what === 'start') await steal();
        const error = await step('a', () => (ran++, steal())).catch(({ message }) => message);
        ended.open([error, signal.aborted, ran]);
      });
      await mq.publish('q', 1);
      expect(await ended.opened).toEqual([
        expect.stringContaining('ran out'),
        true,
        Number(what === 'store'),
      ]);
      expect(await mq.get('q', '1')).not.toHaveProperty('steps');
      expect(logs).toEqual([expect.stringContaining('may run twice')]);
    },
  );

  it('raise the format at the first step, and leave no key behind', async () => {
    const client = clientOf(redis.server);
    const { mq } = await redis.boot({ queues });
    const stored = async () => [
      await client.get(`{${redis.prefix}}:format`),
      (await client.keys(`{${redis.prefix}}:queue:q:[0-9]*`)).length,
    ];
    mq.consume('q', async ({ data, step }) => {
      if (data !== 'plain') await step('a', () => 1);
      if (data !== 'completes') throw data === 'waits' ? new RetryLater(60_000) : new PermanentError();
    });
    await mq.request('q', 'plain').catch(() => {});
    expect(await stored()).toEqual(['1', 1]);
    for (const data of ['completes', 'dies', 'waits']) await mq.publish('q', data);
    await mq.idle();
    expect(await stored()).toEqual(['3', 7]);
    await Promise.all([mq.purge('q'), mq.removeDead('q')]);
    expect(await stored()).toEqual(['3', 0]);
  });

  // Every release must open these. Never write them again.
  it.each(['keys', 'a folder'])('are read from %s of format version 3', async (kind) => {
    const dir = tempDir();
    cpSync('test/fixtures/format-3-steps', dir, { recursive: true });
    await loadKeys(clientOf(redis.server), 'test/fixtures/redis-format-3-steps.json', redis.prefix);
    const { mq, seen } = await boot({
      backend: kind === 'keys' ? redis.backend() : fileBackend({ dir }),
      queues,
    });
    expect(await mq.get('q', '1')).toMatchObject({ state: 'dead', steps: ['z:词', 'a'] });
    expect(await mq.list('alerts', 'ready')).toMatchObject([{ data: { queue: 'q', id: '1', data: 1n } }]);
    const results: unknown[] = [];
    mq.consume('q', async ({ step }) => results.push(await step('z:词', Date), await step('a', Date)));
    await mq.retryDead('q');
    await seen('completed');
    expect(results).toEqual([new Date(1), undefined]);
  });

  it('show to a guest, the command and the dashboard, and come along from a folder', async () => {
    const dir = tempDir();
    const ran: string[] = [];
    const board = await bootBoard(boot, { backend: fileBackend({ dir }), queues });
    board.mq.consume('q', dying(ran));
    await board.mq.request('q', 'data').catch(() => {});
    const guest = await boot({ backend: fileBackend({ dir }), queues, guest: true });
    expect(await guest.mq.get('q', '1')).toMatchObject({ steps: ['z:1', 'a'] });
    const lines: string[] = [];
    await run(['show', 'q', '1', '--dir', dir], (line) => void lines.push(line));
    expect(lines.join('\n')).toMatch(/steps +\[ 'z:1', 'a' \]/);
    expect(await board.call('GET', 'queues/q/1/logs')).toMatchObject({
      body: ['Finished step "z:1"', 'Finished step "a"'],
    });
    await guest.app.close();
    await board.app.close();

    const progress = jest.spyOn(console, 'error').mockImplementation(() => {});
    cleanUp(() => progress.mockRestore());
    await run(['move', '--dir', dir, '--to', redis.server.url, '--prefix', redis.prefix], () => {});
    const { mq, seen } = await redis.boot({ queues });
    expect(await mq.list('q', 'dead')).toMatchObject([{ steps: ['z:1', 'a'] }]);
    expect(await mq.list('alerts', 'ready')).toMatchObject([{ data: { data: 'data' } }]);
    let result: unknown;
    mq.consume('q', async ({ step }) => (result = await step('z:1', () => 'again')));
    await mq.retryDead('q');
    await seen('completed');
    expect(result).toEqual(new Date(1));
    expect(await (await boot({ backend: fileBackend({ dir }) })).mq.queues()).toEqual([]);
  });
});
