import { describe, expect, it } from '@jest/globals';
import { run } from '../../lib/cli/run.js';
import { RetryLater } from '../../lib/index.js';
import { type App, tempDir } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';
import { guest, owner } from './support.js';

const named = (names: string) => names.split(' ').map((data) => ({ data, group: data[0] }));

/** Holds the group `h` for an hour, and the queue too if it is sent `'queue'`. */
async function consume({ mq }: App) {
  const handled: unknown[] = [];
  const handle = ({ data }) => {
    if (data === 'h1') throw new RetryLater(HOUR, { wholeGroup: true });
    if (data === 'queue') throw new RetryLater(HOUR, { wholeQueue: true });
    handled.push(data);
  };
  mq.consume('q', handle, { perGroup: { concurrency: 2 } });
  await mq.publishMany('q', named('h1 h2'));
  await mq.idle();
  return handled;
}

describe('a guest', () => {
  it.each(['running', 'stopped'])(
    'limits, pauses, counts and purges a group of a %s owner',
    async (state) => {
      const dir = tempDir();
      let server = await owner(dir);
      if (state === 'stopped') await server.app.close();
      const { mq } = await guest(dir);
      await mq.publishMany('q', named('a1 a2 a3 b1 b2 c1 c2 d1 d2'));
      const rateLimit = { max: 1, perMs: HOUR };
      for (const group of 'ad') await mq.setGroupLimits('q', group, { rateLimit });
      await mq.setGroupLimits('q', 'd', undefined);
      await mq.pause('q', { group: 'b' });
      expect(await mq.purge('q', { group: 'c' })).toBe(2);
      expect(await mq.stats('q', { group: 'b' })).toMatchObject({ ready: 2, paused: true });
      if (state === 'stopped') server = await owner(dir, {});
      const handled = await consume(server);
      expect(handled.splice(0).sort()).toEqual(['a1', 'd1', 'd2']);
      const held = await mq.stats('q', { group: 'h' });
      expect(held).toEqual({
        ...(await server.mq.stats('q', { group: 'h' })),
        heldUntil: expect.any(Number),
      });
      for (const group of 'bh') await mq.resume('q', { group });
      await mq.idle();
      expect(handled.sort()).toEqual(['b1', 'b2', 'h2']);
    },
  );
});

async function expectCommands(server: App, target: string[]) {
  const printed = async (args: string) => {
    const lines: string[] = [];
    const print = (line: string) => void lines.push(line);
    await run([...args.split(' '), ...target], print, print);
    return lines.join('\n');
  };
  const { mq } = server;
  const handled = await consume(server);
  expect(await printed('pause q --group a')).toBe('Paused group "a" of queue "q".');
  await mq.publishMany('q', named('a1 a2')).then(() => mq.idle());
  expect(await printed('status --group a')).toMatch(/^q +2 +0 +0 +0 +paused$/m);
  expect(await printed('status --group h')).toMatch(/^q +1 +1 +0 +0 +held until \d{4}-/m);
  expect(await printed('status')).not.toMatch(/paused|held/);
  await expect(printed('purge q --group a')).rejects.toThrow('--yes');
  await expect(printed('purge q --yes --group=')).rejects.toThrow('group');
  await expect(printed('remove-dead q --yes --group a')).rejects.toThrow('only for status');
  expect(await printed('purge q --group a --yes')).toBe('Purged 2 message(s).');

  await mq.publish('q', 'queue').then(() => mq.idle());
  const { heldUntil } = await mq.stats('q');
  expect(await printed('status')).toContain(`held until ${new Date(heldUntil!).toISOString().slice(0, 19)}`);
  expect(JSON.parse(await printed('status --json'))).toMatchObject([{ heldUntil }]);
  await printed('resume q --group h').then(() => mq.idle());
  expect(handled).toEqual([]);
  await printed('resume q').then(() => mq.idle());
  expect(handled).toEqual(['h2']);
}

it('the command takes --group, and shows and ends holds', async () => {
  const dir = tempDir();
  await expectCommands(await owner(dir), ['--dir', dir]);
});

describeWithRedis('the command on Redis', (redis) => {
  it('takes --group, and shows and ends holds', async () => {
    await expectCommands(await redis.boot(), ['--redis', redis.server.url, '--prefix', redis.prefix]);
  });
});
