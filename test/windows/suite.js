// What the file backend must do on Windows. run.js bundles this file and starts it there.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileBackend, MqService, PersistentSetService, TinyMqModule } from '../../dist/esm/index.js';
import { flow, killRounds, MIB } from '../crash/processes.js';

assert.equal(process.platform, 'win32');
console.log(`Node ${process.version} for Windows`);

const folder = () => fs.mkdtempSync(resolve('with space 词-'));
const times = (length, make) => Array.from({ length }, (_, i) => make(i));

async function boot(dir, fsync, guest = false) {
  const logs = [];
  const logger = { log() {}, warn: (line) => logs.push(line), error: (line) => logs.push(line) };
  const options = { backend: fileBackend({ dir, fsync, lockTimeoutMs: 0 }), queues: { q: {} }, guest };
  const root = { module: class AppModule {}, imports: [TinyMqModule.forRoot(options)] };
  const app = await NestFactory.createApplicationContext(root, { logger, abortOnError: false });
  return { app, logs, mq: app.get(MqService), set: app.get(PersistentSetService) };
}

async function contender(t) {
  const child = fork('contender.js', { execArgv: [] });
  t.after(() => child.kill());
  await once(child, 'message');
  return {
    child,
    ask: async (...command) => child.send(command) && (await once(child, 'message'))[0],
  };
}

test('one of several processes gets the lock, each time its owner is killed', async (t) => {
  const dir = folder();
  const rivals = await Promise.all(times(6, () => contender(t)));
  while (rivals.length > 0) {
    const answers = await Promise.all(rivals.map(({ ask }) => ask('lock', dir)));
    assert.deepEqual(
      answers.filter((answer) => answer !== 'DATA_DIR_LOCKED'),
      ['owner'],
    );
    const [{ child }] = rivals.splice(answers.indexOf('owner'), 1);
    child.kill('SIGKILL');
    await once(child, 'exit');
  }
});

test('processes that take and free the lock as fast as they can never share it', async (t) => {
  const dir = folder();
  const rivals = await Promise.all(times(4, () => contender(t)));
  assert.deepEqual(
    await Promise.all(rivals.map(({ ask }) => ask('take-turns', dir))),
    times(4, () => 'done'),
  );
});

test('a process that ends without closing leaves no lock', async (t) => {
  const dir = folder();
  const { child, ask } = await contender(t);
  assert.equal(await ask('lock', dir), 'owner');
  child.disconnect();
  await once(child, 'exit');
  assert.deepEqual(fs.readdirSync(dir), []);
});

for (const fsync of ['interval', 'always']) {
  test(`restarts keep every message and set value, with fsync ${fsync}`, async () => {
    const dir = join(folder(), 'new', 'data');
    for (let round = 0; round < 5; round++) {
      const { app, mq, set, logs } = await boot(dir, fsync);
      await assert.rejects(boot(dir.toUpperCase()), { code: 'DATA_DIR_LOCKED' });
      assert.deepEqual(
        (await mq.list('q', 'ready')).map(({ data }) => data),
        times(round, String),
      );
      assert.deepEqual([...set], times(round, String));
      await mq.publish('q', `${round}`);
      set.add(`${round}`);
      await app.close();
      assert.deepEqual(logs, []);
    }
    assert.deepEqual(fs.readdirSync(dir).sort(), [
      '.gitignore',
      'log',
      'newest-segment',
      'queues.json',
      'reserve',
      'sets',
    ]);
  });
}

test('kills under load lose nothing', async () => {
  const { acknowledged, completed } = await killRounds(folder(), 20);
  assert.ok(Math.min(acknowledged, completed) > 1000);
});

test('compaction keeps the log small', async () => {
  const { disk } = await flow(folder(), 40_000, 4000);
  assert.ok(disk * MIB < (40_000 * 4000) / 2);
});

test("a set's text file is rewritten while the set changes", async () => {
  const dir = folder();
  const values = times(6000, (i) => `${i}`.padEnd(1000, '.'));
  const { app, set, logs } = await boot(dir);
  for (let i = 0; i < values.length; i += 200) {
    await Promise.all(values.slice(i, i + 200).map((value) => set.claim(value)));
  }
  assert.ok(fs.statSync(join(dir, 'sets/default.txt')).size > MIB);
  await app.close();
  assert.deepEqual([logs, fs.readdirSync(join(dir, 'sets'))], [[], ['default.txt']]);
  assert.equal(fs.readFileSync(join(dir, 'sets/default.txt'), 'utf8'), `${values.join('\n')}\n`);
});

test('nothing is acknowledged into a segment that was moved away', { timeout: 30_000 }, async (t) => {
  const dir = folder();
  const { app, mq, logs } = await boot(dir);
  t.after(() => app.close());
  await mq.publish('q', 1);
  fs.renameSync(join(dir, 'log/000000000001.log'), join(dir, 'moved'));
  while (logs.length === 0) await sleep(20, undefined, { signal: t.signal });
  await assert.rejects(mq.publish('q', 2), /restart the application/);
});

test(
  'a guest serves itself, hands the folder over, and goes on after the owner is killed',
  { timeout: 60_000 },
  async (t) => {
    const dir = folder();
    const guest = await boot(dir, undefined, true);
    await guest.mq.publish('q', 1);
    const child = fork('actor.js', [dir], { execArgv: [] });
    t.after(() => child.kill());
    await once(child, 'message');
    const run = async (code) => child.send([1, code]) && (await once(child, 'message'))[0][1];
    await run(
      "(await boot()).mq.consume('q', ({ data }) => data === 'hang' ? new Promise(() => {}) : process.pid)",
    );
    assert.equal(await guest.mq.request('q', 2), child.pid);
    assert.deepEqual(
      [await guest.set.claim('a'), await run("return set.claim('a')")],
      [true, { value: false }],
    );
    await assert.rejects(boot(dir), new RegExp(`pid ${child.pid}`));
    const underWay = assert.rejects(guest.mq.request('q', 'hang'), { code: 'BACKEND_UNAVAILABLE' });
    await guest.mq.stats('q');
    child.kill('SIGKILL');
    await underWay;
    assert.deepEqual(
      (await guest.mq.list('q', 'ready')).map(({ data }) => data),
      ['hang'],
    );
    await guest.app.close();
    assert.deepEqual([guest.logs, fs.readdirSync(dir).filter((name) => name.startsWith('lock'))], [[], []]);
  },
);

test('guests lose no call while applications come and go', { timeout: 60_000 }, async () => {
  const dir = folder();
  const guests = [await boot(dir, undefined, true), await boot(dir, undefined, true)];
  let going = true;
  let sent = 0;
  const publishing = guests.map(async ({ mq }) => {
    while (going) await Promise.all(times(20, () => mq.publish('q', sent++)));
  });
  for (let round = 0; round < 5; round++) {
    const { app } = await boot(dir);
    await guests[0].mq.stats('q');
    await app.close();
    await guests[1].mq.stats('q');
  }
  going = false;
  await Promise.all(publishing);
  assert.equal((await guests[0].mq.stats('q')).ready, sent);
  for (const { app } of guests) await app.close();
});
