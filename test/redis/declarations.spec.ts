import { describe, expect, it, jest } from '@jest/globals';
import { MIN_SILENCE_MS } from '../../lib/backend/redis/declared/instances.lua.js';
import { SESSION_MS } from '../../lib/backend/redis/script/session.lua.js';
import { run } from '../../lib/cli/run.js';
import { realTimers } from '../../lib/common/runtime/time.js';
import { type DurableSubscribeOptions, fileBackend, type TinyMqOptions } from '../../lib/index.js';
import { startRelease } from '../releases/support.js';
import { type App, boot, cleanUp, range, tempDir, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { startInstance } from '../support/redis-instances.js';
import { clientOf, describeWithRedis } from '../support/redis.js';

const leaseMs = 300;
/** Only the instance whose log a test reads has this one, by which its timers are known. */
const OWN_LEASE_MS = MIN_SILENCE_MS + 7;

/** Collects the looks for undeclared queues that the instance plans, for the test to start. */
function plannedLooks() {
  const { setTimeout } = realTimers;
  const looks: (() => void)[] = [];
  realTimers.setTimeout = ((callback, ms) =>
    setTimeout(ms > 0 && ms % OWN_LEASE_MS === 0 ? (looks.push(callback), () => {}) : callback, ms)) as never;
  cleanUp(() => (realTimers.setTimeout = setTimeout));
  const start = () => looks.splice(0).at(-1)!();
  const planned = () => until(() => looks.length > 0);
  /** `look` ends when the next look has been planned. */
  return { looks, start, look: () => (start(), planned()) };
}

describeWithRedis('what the instances declare', (redis) => {
  const key = (name: string) => `{${redis.prefix}}:${name}`;
  const target = () => ({ url: redis.server.url, prefix: redis.prefix, leaseMs });

  /** An instance with the durable subscription 'd', which notes the topics that it is given. */
  async function subscriber(
    patterns: string[],
    options: TinyMqOptions = {},
    more: Omit<DurableSubscribeOptions, 'durable'> = {},
  ) {
    const app = await redis.boot(options, { leaseMs });
    const got: string[] = [];
    const subscription = app.topics.subscribe(patterns, ({ topic }) => got.push(topic), {
      durable: 'd',
      ...more,
    });
    await app.mq.stats('d');
    return { ...app, got, subscription };
  }

  const standby = (patterns: string[], more = {}) => subscriber(patterns, { autoStart: false }, more);

  /** Which of the topics a, b and c reach the subscription, whose messages must not be consumed. */
  async function reaching({ mq }: App, publisher: Pick<App, 'topics'>) {
    await mq.purge('d');
    for (const topic of 'abc') await publisher.topics.publish(topic, topic);
    return (await mq.list('d', 'ready')).map(({ data }) => data).join('');
  }

  /** Makes it look as if an instance had been silent for an hour. */
  const silence = (id: string) => clientOf(redis.server).pexpire(key(`session:${id}`), SESSION_MS - HOUR);

  async function newest() {
    const all = Object.entries(await clientOf(redis.server).hgetall(key('instances')));
    const [[id]] = all.sort(([, a], [, b]) => JSON.parse(b).rank - JSON.parse(a).rank);
    return id;
  }

  async function command(...args: string[]) {
    const lines: string[] = [];
    const flag = args[0] === 'move' ? '--to' : '--redis';
    await run([...args, flag, redis.server.url, '--prefix', redis.prefix], (line) => lines.push(line));
    return lines.join('\n');
  }

  describe('a durable subscription', () => {
    it('has the patterns of the instances that are left, and keeps the last ones', async () => {
      const web = await redis.boot({ queues: { d: {} } });
      const fresh = await standby(['a', 'b']);
      const restarted = await standby(['a', 'c']);
      expect(await reaching(web, web)).toBe('abc');
      await restarted.app.close();
      expect(await reaching(web, web)).toBe('ab');
      await fresh.app.close();
      expect(await reaching(web, web)).toBe('ab');
      await standby(['c']);
      expect(await reaching(web, web)).toBe('c');
    });

    it('has the bound of the newest instance that is left', async () => {
      const { topics } = await standby(['a']);
      const restarted = await standby(['a'], { maxSize: 1, whenFull: 'reject' });
      await topics.publish('a', 1);
      await expect(topics.publish('a', 2)).rejects.toMatchObject({ code: 'QUEUE_FULL' });
      await restarted.app.close();
      await topics.publish('a', 2);
    });

    it('loses the patterns of an instance that was killed', async () => {
      const fresh = await standby(['a']);
      const old = await startInstance(target(), { autoStart: false });
      await old.call('app.subscribe', 'old', 'b', { durable: 'd' });
      expect(await reaching(fresh, fresh)).toBe('ab');
      await old.kill();
      await silence(await newest());
      await until(async () => (await reaching(fresh, fresh)) === 'a');
    });

    it('gets back the patterns of an instance that was only taken for dead', async () => {
      const first = await standby(['a']);
      await standby(['b']);
      const client = clientOf(redis.server);
      const id = await newest();
      await client.hset(key(`declared:${id}`), 'witness', '');
      const record = async () => `${await client.hkeys(key(`declared:${id}`))}`;
      // Its heartbeat may come in between.
      while ((await record()).includes('witness')) await silence(id).then(() => first.mq.queues());
      await until(async () => (await record()) === 'd');
      expect(await reaching(first, first)).toBe('ab');
    });

    it('ends when the last instance unsubscribes', async () => {
      const [one, two] = [await standby(['a']), await standby(['a'])];
      one.subscription.unsubscribe();
      expect(await reaching(one, one)).toBe('a');
      two.subscription.unsubscribe();
      expect(await reaching(two, two)).toBe('');
    });

    it('leaves a topic to the instance that has its pattern, however many are waiting', async () => {
      const odd = 'new.%: {x}\\u"\n\x7f\x85é\ud800';
      const old = await subscriber(['old.*']);
      const fresh = await standby(['old.*', odd]);
      const headers = { topic: 'old.1' };
      await Promise.all(range(700).map(() => old.topics.publish(odd, 0, { headers })));
      await old.topics.publish('old.1', 0);
      await until(() => old.got.length > 0);
      await fresh.mq.start();
      await fresh.mq.idle();
      expect([old.got, fresh.got]).toEqual([['old.1'], range(700).map(() => odd)]);
    });

    it('hands the messages of a dropped pattern to those that are left, as one process would get them', async () => {
      const old = await standby(['a', 'b']);
      const fresh = await subscriber(['a']);
      for (const topic of 'ba') await fresh.topics.publish(topic, 0);
      await until(() => fresh.got.length > 0);
      expect(fresh.got).toEqual(['a']);
      await old.app.close();
      await fresh.mq.idle();
      expect(fresh.got).toEqual(['a', 'b']);
    });
  });

  describe('beside release 0.2.0', () => {
    async function release(patterns: string[]) {
      const old = await startRelease('0.2.0');
      await old.boot({ redis: { ...target(), leaseMs: undefined } });
      cleanUp(old.kill);
      await old.run(async ({ mq, topics }, patterns) => {
        topics.subscribe(patterns, () => {}, { durable: 'd' });
        mq.consume('idle', () => {});
        await mq.pause('d');
      }, patterns);
      return old;
    }

    it('a subscription has the patterns of both, until the old instance that restarted has left', async () => {
      const fresh = await standby(['a', 'b']);
      const old = await release(['a', 'c']);
      expect([await reaching(fresh, fresh), await reaching(fresh, old)]).toEqual(['abc', 'abc']);
      expect(await fresh.mq.queues()).toMatchObject([{ name: 'd' }, { name: 'idle', declared: true }]);
      await old.close();
      await until(async () => (await reaching(fresh, fresh)) === 'ab');
    });

    it('a rollback leaves the old patterns', async () => {
      const old = await release(['a', 'c']);
      const web = await redis.boot({ queues: { d: {} } });
      const fresh = await standby(['a', 'b']);
      expect(await reaching(web, old)).toBe('abc');
      await fresh.app.close();
      expect(await reaching(web, old)).toBe('ac');
    });
  });

  describe('a queue', () => {
    it('is named in the log and marked once no running instance declares it', async () => {
      const worker = await redis.boot({ autoStart: false, queues: { work: {} } });
      const old = await standby(['a']);
      old.mq.consume('renamed', () => {});
      await Promise.all([worker.mq.publish('work', 1), old.mq.publish('renamed', 1)]);
      const { looks, look } = plannedLooks();
      const { logs, mq } = await redis.boot({}, { leaseMs: OWN_LEASE_MS });
      await look();
      expect(logs).toEqual([]);
      expect(await command('status')).not.toContain('not declared');

      await old.app.close();
      await until(() => looks.length === 2);
      // It is said once, however many looks follow.
      await look();
      await look();
      expect(logs.sort()).toEqual([
        expect.stringMatching(/"d" is no longer declared, but has 0 .* subscription adds more/),
        expect.stringMatching(/"renamed" is no longer declared, but has 1 stored message\(s\)\. /),
      ]);
      expect((await mq.queues()).map(({ declared }) => declared)).toEqual([false, false, true]);
      expect((await command('status')).match(/^\w+(?=.*not declared)/gm)).toEqual(['d', 'renamed']);
    });

    it('is named in the log when its last instance is killed after the first look', async () => {
      const old = await startInstance(target(), { queues: { renamed: {} } });
      await old.call('mq.publish', 'renamed', 1);
      const { start, look } = plannedLooks();
      const { logs } = await redis.boot({}, { leaseMs: OWN_LEASE_MS });
      await look();
      await old.kill();
      await silence(await newest());
      expect(logs).toEqual([]);
      start();
      await until(() => logs.length > 0);
      expect(logs).toEqual([expect.stringContaining('"renamed" is no longer declared')]);
    });

    it('is known to the command while it is empty, and while the application is stopped', async () => {
      await (await redis.boot({ queues: { dropped: {} } })).app.close();
      const { app, mq } = await redis.boot({ queues: { a: {}, b: {}, c: {} } });
      await command('publish', 'a', '1');
      await expect(command('pause', 'dropped')).rejects.toThrow('no queue "dropped"');
      const other = await redis.boot({ queues: { b: {} } });
      await other.mq.removeQueue('b');
      await command('pause', 'b');
      expect(await mq.queues()).toMatchObject([{ ready: 1 }, { paused: true }, { name: 'c' }]);
      await Promise.all([app.close(), other.app.close()]);
      await command('pause', 'c');
    });

    it('stays declared by an instance that does nothing', async () => {
      await redis.boot({ queues: { q: {} } });
      const [client, id] = [clientOf(redis.server), await newest()];
      await silence(id);
      await until(async () => (await client.pttl(key(`session:${id}`))) > SESSION_MS - HOUR);
      expect(await (await redis.boot()).mq.queues()).toMatchObject([{ name: 'q', declared: true }]);
    });

    it('gives no id after a move that the folder had given', async () => {
      const [dir, queues] = [tempDir(), { waiting: {}, emptied: {}, used: {} }];
      const { mq } = await redis.boot({ queues });
      await mq.cancel('used', (await mq.publish('used', 0)).id);
      const before = await boot({ backend: fileBackend({ dir }), queues });
      const publishToAll = (mq: App['mq']) =>
        Promise.all(range(9).map(async (i) => (await mq.publish(Object.keys(queues)[i % 3], i)).id));
      const ids = await publishToAll(before.mq);
      await before.mq.purge('emptied');
      await before.app.close();
      const progress = jest.spyOn(console, 'error').mockImplementation(() => {});
      cleanUp(() => progress.mockRestore());
      await command('move', '--dir', dir);

      await publishToAll(mq);
      const found = Object.keys(queues).flatMap((name) => ids.map((id) => mq.get(name, id)));
      expect((await Promise.all(found)).filter(Boolean)).toEqual([]);
    });
  });

  // This is why a topic is sent to every instance, whatever Redis knows of their live subscriptions.
  it('a live subscription gets a message that reaches Redis before any word of the subscriber could', async () => {
    const [publisher, listener] = [await redis.boot(), await redis.boot()];
    const published = publisher.topics.publish('t', 'at once');
    const messages = listener.topics.subscribe('t');
    await published;
    expect((await messages.next()).value.data).toBe('at once');
  });
});
