import { expect, it } from '@jest/globals';
import { Cluster, type ClusterOptions } from 'ioredis';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { boot, gate, range, until } from '../support/app.js';
import { describeWith } from '../support/programs.js';
import { proxiesTo } from '../support/proxy.js';
import { redisProgram } from '../support/redis-server.js';
import { startCluster } from '../support/redis-topologies.js';

const UNAVAILABLE = { code: 'BACKEND_UNAVAILABLE' };

function bootOn({ port }: { port: number }, options?: ClusterOptions) {
  const connection = new Cluster([{ host: '127.0.0.1', port }], { lazyConnect: true, ...options });
  return boot({ backend: redisBackend({ connection }), queues: { q: {} } });
}

describeWith(redisProgram, 'a Cluster of two masters', () => {
  it('loses and repeats nothing while the slot moves away and back under load', async () => {
    const { nodes, moveSlot } = await startCluster();
    const [a, b] = [await bootOn(nodes[0]), await bootOn(nodes[1])];
    const completed: number[] = [];
    let migrating = gate();
    // A retry creates keys, which a node refuses to do for a slot that is leaving.
    const handle = async ({ data, attempt }: { data: number; attempt: number }) => {
      if (attempt > 1) return void completed.push(data);
      if (data % 10 === 0) await migrating.opened;
      throw new Error('Once more');
    };
    b.mq.consume('q', handle, { concurrency: 50, backoff: () => 5, maxCrashes: 1 });
    let [published, publishing] = [0, true];
    const publishers = range(4).map(async () => {
      while (publishing) {
        await a.mq.publish('q', published++);
        // A backlog of 500 would fill every slot with a handler that waits for the migration.
        await until(() => published - completed.length < 300);
      }
    });

    for (const round of range(2)) {
      migrating = gate();
      const before = completed.length;
      await until(() => completed.length > before + 20);
      const [{ client }] = nodes;
      await client.config('RESETSTAT');
      await moveSlot(async () => {
        migrating.open();
        await until(async () => /errorstat_(ASK|TRYAGAIN)/.test(await client.info('errorstats')));
      });
      if (round === 1) publishing = false;
    }
    await Promise.all(publishers);
    await until(() => completed.length >= published);
    await b.mq.idle();
    expect(completed.sort((x, y) => x - y)).toEqual(range(published));
    expect(await a.mq.stats('q')).toMatchObject({ ready: 0, delayed: 0, running: 0, dead: 0 });
  });

  it('fails the calls that a long migration outlasts, says why, and goes on afterwards', async () => {
    const { nodes, moveSlot } = await startCluster();
    const { mq } = await bootOn(nodes[0]);
    await mq.publish('q', 'before');
    await moveSlot(async () => {
      await expect(mq.publish('q', 'refused')).rejects.toMatchObject({
        ...UNAVAILABLE,
        message: expect.stringMatching(/(TRYAGAIN|ASK) .*slot is migrating/),
      });
    });
    await mq.publish('q', 'after');
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'before' }, { data: 'after' }]);
  });

  it('takes its subscriber along with the slot, missing and doubling no notice', async () => {
    const { nodes, moveSlot } = await startCluster();
    const [a, b] = [await bootOn(nodes[0]), await bootOn(nodes[0])];
    const [release, heard] = [gate<string>(), [] as unknown[]];
    b.topics.subscribe('t', ({ data }) => void heard.push(data));
    b.mq.consume('q', () => release.opened);
    const answer = a.mq.request('q', 1);
    await until(async () => (await a.mq.stats('q')).running === 1);
    let [sent, sending] = [0, true];
    const sender = (async () => {
      while (sending) await a.topics.publish('t', sent++);
    })();

    await moveSlot();
    const [, left] = nodes;
    await until(async () => `${await left.client.pubsub('CHANNELS')}` === '');
    sending = false;
    await sender;
    await left.client.cluster('RESET', 'SOFT');
    release.open('answer');
    expect(await answer).toBe('answer');
    await a.topics.publish('t', sent++);
    await until(() => heard.includes(sent - 1));
    expect(heard).toEqual(range(sent));
  });

  it('repeats no call whose answer was lost, and notices a broken subscriber', async () => {
    const { nodes } = await startCluster();
    const { proxies, natMap } = await proxiesTo(nodes);
    const [link] = proxies;
    const [{ mq, set }, other] = [await bootOn(link, { natMap }), await bootOn(nodes[0])];

    link.cutAt('only once');
    await expect(mq.publish('q', 'only once')).rejects.toMatchObject(UNAVAILABLE);
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'only once' }]);
    link.cutAt('never seen');
    await expect(set.claim('never seen')).rejects.toMatchObject(UNAVAILABLE);

    other.mq.consume('q', () => 'answer');
    expect(await mq.request('q', 1)).toBe('answer');
    link.cutAt('"reply"');
    await expect(mq.request('q', 2)).rejects.toMatchObject(UNAVAILABLE);
    expect(await mq.request('q', 3)).toBe('answer');
    link.cutAt('"type":"set"');
    await other.set.claim('missed');
    await until(() => set.has('missed'));
  });
});
