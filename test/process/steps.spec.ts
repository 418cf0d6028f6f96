import { expect } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { DeadLetter } from '../../lib/index.js';
import { boot, tempDir } from '../support/app.js';
import { items } from '../support/messages.js';
import { itOnStorage, killsItself } from './support.js';

const TITLE = 'runs no stored step again and sends one letter for each death, however often it is killed';

itOnStorage(TITLE, async (where, backend) => {
  const options = { backend, queues: { q: {}, alerts: {} } };
  const witness = join(tempDir(), 'witness');
  const first = await boot(options);
  await first.mq.publishMany('q', items(20));
  await first.app.close();
  // After these two kills, the last message kills the process until it is dead.
  const kills = [11, 36];
  while (await killsItself('stepping.js', where, witness, `${kills.shift()}`));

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
});
