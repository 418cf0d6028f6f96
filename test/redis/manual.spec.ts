import { expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { fileBackend } from '../../lib/index.js';
import { boot, range, tempDir } from '../support/app.js';
import { describeWithRedis } from '../support/redis.js';
import { compileSources, run } from '../support/typescript.js';

const HOUR = 3_600_000;

/** The example of docs/redis.md that exports a function. */
function example(name: string) {
  const blocks = [...readFileSync('docs/redis.md', 'utf8').matchAll(/^```ts\n([^]*?)^```$/gm)];
  return blocks.map(([, code]) => code).find((code) => code.includes(`export async function ${name}(`))!;
}

describeWithRedis('the steps in the manual', (redis) => {
  it('move messages, schedules, pauses and sets from a folder, and retire a durable subscription', async () => {
    const dir = tempDir();
    const queues = { mail: {}, held: {} };
    const at = new Date(Date.now() + HOUR);
    const old = await boot({ backend: fileBackend({ dir }), queues });
    await old.mq.publishMany(
      'mail',
      range(250).map((data) => ({ data })),
    );
    await old.mq.publish('mail', 1n, { priority: 5, dedupeKey: 'k', headers: { a: 'b' } });
    await old.mq.publish('mail', 'later', { at });
    await old.mq.schedule('held', 'yearly', { cron: '0 0 1 1 *', timezone: 'UTC', data: new Date(1) });
    await old.mq.pause('held');
    const schedules = await old.mq.schedules('held');
    old.set.add('a');
    (await old.set.open('words')).addMany(['x', 'y\nz']);
    await old.app.close();

    const { mq, set, topics } = await redis.boot({ queues, autoStart: false });
    topics.subscribe('t', () => {}, { durable: 'audit' });
    await topics.publish('t', 'before');

    const target = JSON.stringify({ url: redis.server.url, prefix: redis.prefix });
    const main = `
      import { NestFactory } from '@nestjs/core';
      import { MqService, PubSubService, TinyMqModule } from 'nestjs-tiny-mq';
      import { redisBackend } from 'nestjs-tiny-mq/redis';
      import { moveToRedis } from './move.js';
      import { retire } from './retire.js';
      for (const _ of ['once', 'again']) {
        await moveToRedis(${JSON.stringify(dir)}, ${target}, ['mail', 'held'], ['default', 'words']);
      }
      const imports = [TinyMqModule.forRoot({ backend: redisBackend(${target}) })];
      const app = await NestFactory.createApplicationContext({ module: class Admin {}, imports });
      await retire(app.get(MqService), app.get(PubSubService), 'audit');
      await app.close();`;
    const sources = { 'main.ts': main, 'move.ts': example('moveToRedis'), 'retire.ts': example('retire') };
    await run(process.execPath, ['main.js'], { cwd: await compileSources(sources) });

    const ready = await mq.list('mail', 'ready', { limit: 1000 });
    expect(ready.map(({ data }) => data)).toEqual([1n, ...range(250)]);
    expect(ready[0]).toMatchObject({ priority: 5, dedupeKey: 'k', headers: { a: 'b' } });
    expect(await mq.list('mail', 'delayed')).toMatchObject([{ data: 'later', dueAt: at.getTime() }]);
    expect([await mq.schedules('held'), (await mq.stats('held')).paused]).toEqual([schedules, true]);
    expect([[...set], [...(await set.open('words'))].sort()]).toEqual([['a'], ['x', 'y\nz']]);
    await topics.publish('t', 'after');
    expect(await mq.stats('audit')).toMatchObject({ ready: 0, running: 0 });
  }, 90_000);
});
