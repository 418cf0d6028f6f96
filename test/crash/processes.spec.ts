import { describe, expect, it } from '@jest/globals';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { cleanUp, tempDir } from '../support/app.js';
import { contentsOf } from '../support/log-files.js';
import { onUnix } from '../support/programs.js';
import { killRounds, runOnce } from './processes.js';

const TIMEOUT_MS = 120_000;

describe('an application that is killed', () => {
  it(
    'starts again at once, with every acknowledged message and every completed set change',
    async () => {
      const { acknowledged, completed } = await killRounds(tempDir(), 5);
      expect(Math.min(acknowledged, completed)).toBeGreaterThan(1000);
    },
    TIMEOUT_MS,
  );

  it(
    'by one message makes it dead, and reruns the others one at a time, across queues',
    async () => {
      const home = tempDir();
      const messages = [
        ['a', 'a1'],
        ['a', 'poison'],
        ['a', 'a2'],
        ['b', 'b1'],
        ['b', 'b2'],
      ];
      const runs = [await runOnce(home, 'handle', { messages })];
      while (!runs.at(-1)!.answer && runs.length < 6) runs.push(await runOnce(home, 'handle'));

      const steps = runs.map(({ notes }) =>
        notes.filter(([what]) => what !== 'error').map((words) => words.join(' ')),
      );
      expect(steps).toHaveLength(4);
      for (const together of steps.slice(0, 2))
        expect(together).toEqual(messages.map(([, data]) => `start ${data}`));
      const alone = steps
        .slice(2)
        .flat()
        .filter((step) => step !== 'start poison');
      const order = alone.filter((_, i) => i % 2 === 0).map((step) => step.slice('start '.length));
      expect(alone).toEqual(order.flatMap((data) => [`start ${data}`, `end ${data}`]));
      expect(order.sort()).toEqual(['a1', 'a2', 'b1', 'b2']);
      expect(runs[3].answer.left).toMatchObject([{ data: 'poison', state: 'dead', reason: 'crashed' }]);
    },
    TIMEOUT_MS,
  );

  it('between a failure and its retry keeps the message and its attempt count', async () => {
    const home = tempDir();
    expect(await runOnce(home, 'handle', { messages: [['a', 'flaky']] })).toEqual({
      notes: [['start', 'flaky']],
    });
    const { answer } = await runOnce(home, 'handle');
    expect(answer.left).toMatchObject([{ data: 'flaky', state: 'delayed', attempt: 1 }]);
  });
});

describe('an application', () => {
  it(
    "leaves a backlog's payloads on disk, before and after a restart",
    async () => {
      const home = tempDir();
      for (const count of [8000, 0]) {
        const { answer } = await runOnce(home, 'backlog', { count });
        expect(answer.ready).toBe(8000);
        expect(answer.memory).toBeLessThan((8000 * 10_000) / 5);
      }
    },
    TIMEOUT_MS,
  );

  onUnix().it('refuses a read-only folder at boot, and leaves it alone', async () => {
    const home = tempDir();
    const dir = join(home, 'data');
    await runOnce(home, 'handle', { messages: [['a', 'a1']] });
    const before = contentsOf(dir);
    chmodSync(home, 0o755);
    chmodSync(dir, 0o555);
    cleanUp(() => chmodSync(dir, 0o755));
    // Permissions do not bind root.
    const { answer } = await runOnce(home, 'handle', { user: process.getuid!() === 0 ? 65534 : undefined });
    expect(answer.error).toMatchObject({ code: 'STORAGE', message: expect.stringContaining('writable dir') });
    expect(contentsOf(dir)).toEqual(before);
  });
});
