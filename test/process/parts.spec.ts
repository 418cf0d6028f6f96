import { expect } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { boot, range, tempDir } from '../support/app.js';
import { itOnStorage, killsItself } from './support.js';

const TITLE = 'a parent runs once with true counts, though its parts kill the process';

itOnStorage(TITLE, async (where, backend) => {
  const witness = join(tempDir(), 'witness');
  const { app, mq } = await boot({ backend, queues: { whole: {}, part: {} } });
  await mq.publish('whole', 0, { parts: range(200).map((data) => ({ queue: 'part', data })) });
  await app.close();
  const killed: boolean[] = [];
  for (const lastPart of [60, 199, -1])
    killed.push(await killsItself('joining.js', where, witness, `${lastPart}`));
  expect(killed).toEqual([true, true, false]);
  expect(readFileSync(witness, 'utf8')).toBe('{"total":200,"completed":200,"dead":0,"removed":0}\n');
});
