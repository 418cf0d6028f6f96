import { expect, it } from '@jest/globals';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { fileBackend, type TinyMqBackend } from '../../lib/index.js';
import { boot, cleanUp, range, tempDir } from '../support/app.js';
import { describeWithRedis } from '../support/redis.js';

const TITLE = 'a parent runs once with true counts, though its parts kill the process';

async function killRepeatedly(where: string, backend: TinyMqBackend) {
  const witness = join(tempDir(), 'witness');
  const { app, mq } = await boot({ backend, queues: { whole: {}, part: {} } });
  await mq.publish('whole', 0, { parts: range(200).map((data) => ({ queue: 'part', data })) });
  await app.close();
  const signals: unknown[] = [];
  for (const lastPart of [60, 199, -1]) {
    const child = spawn(process.execPath, ['test/process/joining.js', where, witness, `${lastPart}`]);
    cleanUp(() => child.kill('SIGKILL'));
    signals.push((await once(child, 'exit'))[1]);
  }
  expect(signals).toEqual(['SIGKILL', 'SIGKILL', null]);
  expect(readFileSync(witness, 'utf8')).toBe('{"total":200,"completed":200,"dead":0,"removed":0}\n');
}

it(`on files, ${TITLE}`, () => {
  const dir = tempDir();
  return killRepeatedly(dir, fileBackend({ dir }));
}, 60_000);

describeWithRedis('on Redis', (redis) => {
  it(TITLE, () => killRepeatedly(redis.server.url, redisBackend({ url: redis.server.url })), 60_000);
});
