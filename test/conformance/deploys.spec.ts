import { expect, it } from '@jest/globals';
import * as nest from '@nestjs/common';
import { transformSync } from 'esbuild';
import { readFileSync } from 'node:fs';
import * as tiny from '../../lib/index.js';
import { eachBackend } from '../support/backends.js';
import { HOUR } from '../support/messages.js';

/** The provider of that name in docs/deployment.md, and what it prints. */
function recipe(name: string) {
  const blocks = [...readFileSync('docs/deployment.md', 'utf8').matchAll(/^```ts\n([^]*?)^```$/gm)];
  const source = blocks.map(([, code]) => code).find((code) => code.includes(`export class ${name} `))!;
  const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } };
  const { code } = transformSync(source, { loader: 'ts', format: 'cjs', tsconfigRaw });
  const [module, printed] = [{ exports: {} }, [] as string[]];
  const load = (from: string) => (from === '@nestjs/common' ? nest : tiny);
  new Function('require', 'module', 'console', code)(load, module, { log: (line) => printed.push(line) });
  return { providers: [module.exports[name]], printed };
}

eachBackend('deploys', ({ boot, persistent }) => {
  it('never give the id of a removed message to another', async () => {
    const { mq } = await boot();
    const ids: string[] = [];
    for (const data of ['first', 'second', 'third']) {
      const consumer = mq.consume('q', () => {}, { keepCompletedMs: HOUR });
      for (const more of [1, 2]) ids.push((await mq.publish('q', [data, more])).id);
      await consumer.stop();
      await mq.removeQueue('q');
    }
    expect(new Set(ids).size).toBe(6);
  });

  if (!persistent) return;

  it('rename a queue as the manual says', async () => {
    const old = await boot({ queues: { nudges: {} } });
    await old.mq.publishMany('nudges', [{ data: 'Ada' }, { data: 'Bob', delayMs: HOUR }]);
    await old.app.close();

    const { providers, printed } = recipe('Reminders');
    const both = await boot({}, { providers });
    await both.mq.idle();
    await both.mq.request('reminders', 'Cy');
    await both.mq.promote('nudges');
    await both.mq.idle();
    expect([printed, both.logs]).toEqual([['Reminding Ada', 'Reminding Cy', 'Reminding Bob'], []]);
    await both.app.close();

    const { mq, logs } = await boot({ queues: { reminders: {} } });
    expect([await mq.queues(), logs]).toMatchObject([[{ name: 'reminders' }], []]);
  });

  it('rename a durable subscription as the manual says', async () => {
    const old = await boot({ autoStart: false });
    old.topics.subscribe('order.*', () => {}, { durable: 'old' });
    await old.topics.publish('order.paid', 'before');
    await old.app.close();

    const { mq, topics } = await boot();
    const got: unknown[] = [];
    topics.subscribe('unused', ({ data }) => got.push(['old', data]), { durable: 'old' });
    topics.subscribe('order.*', ({ data }) => got.push(['new', data]), { durable: 'new' });
    await mq.idle();
    await topics.publish('order.paid', 'after');
    await mq.idle();
    expect(got).toEqual([
      ['old', 'before'],
      ['new', 'after'],
    ]);
  });

  it("change a payload's shape as the manual says", async () => {
    const old = await boot({ queues: { mail: {} } });
    await old.mq.publish('mail', { to: 'Ada' });
    await old.app.close();

    const { providers, printed } = recipe('Mailer');
    const { mq } = await boot({}, { providers });
    await mq.request('mail', { recipients: ['Bob', 'Cy'] });
    expect(printed).toEqual(['Mailing Ada', 'Mailing Bob and Cy']);
  });
});
