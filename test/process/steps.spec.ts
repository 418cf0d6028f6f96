import { expect, it } from '@jest/globals';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { type DeadLetter, fileBackend, type TinyMqBackend } from '../../lib/index.js';
import { boot, cleanUp, tempDir } from '../support/app.js';
import { items } from '../support/messages.js';
import { describeWithRedis } from '../support/redis.js';

const TITLE = 'runs no stored step again and sends one letter for each death, however often it is killed';

async function killRepeatedly(where: string, backend: TinyMqBackend) {
  const options = { backend, queues: { q: {}, alerts: {} } };
  const witness = join(tempDir(), 'witness');
  const first = await boot(options);
  await first.mq.publishMany('q', items(20));
  await first.app.close();
  // After these two kills, the last message kills the process until it is dead.
  const kills = [11, 36];
  for (let signal; signal !== null;) {
    const lastLine = kills.shift();
    const child = spawn(process.execPath, ['test/process/stepping.js', where, witness, `${lastLine}`]);
    cleanUp(() => child.kill('SIGKILL'));
    [, signal] = await once(child, 'exit');
  }

  const lines = readFileSync(witness, 'utf8').split('\n');
  const repeated = lines.filter(
    (line, i) => line.startsWith('stored') && lines.includes(line.replace('stored', 'runs'), i),
  );
  expect(repeated).toEqual([]);
  const { mq } = await boot(options);
  const dead = (await mq.list('q', 'dead')).map(({ id, reason }) => `${id} ${reason}`);
  const letters = (await mq.list('alerts', 'ready')).map(({ data }) => data as DeadLetter);
  expect(letters.map(({ id, reason }) => `${id} ${reason}`).sort()).toEqual(dead.sort());
  expect(new Set(letters.map(({ reason }) => reason))).toEqual(new Set(['failed', 'crashed']));
}

it(`on files, ${TITLE}`, () => {
  const dir = tempDir();
  return killRepeatedly(dir, fileBackend({ dir }));
}, 60_000);

describeWithRedis('on Redis', (redis) => {
  it(TITLE, () => killRepeatedly(redis.server.url, redisBackend({ url: redis.server.url })), 60_000);
});
