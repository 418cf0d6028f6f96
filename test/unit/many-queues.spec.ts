import { expect, it } from '@jest/globals';
import { range } from '../support/app.js';
import { openQueue } from '../support/open-queue.js';

it('a removed queue and an ended watch leave nothing in memory', async () => {
  const { mq, storage } = await openQueue();
  const { id } = await mq.publish('q', 1);
  mq.watch('q', id).subscribe().unsubscribe();
  expect(storage.stored('q').watchers.any).toBe(false);
  await mq.removeQueue('q');
  expect(storage.queues.size).toBe(0);
});

it('the error for an unknown queue names only a few of the declared ones', async () => {
  const { mq, engine } = await openQueue();
  for (const n of range(3000)) engine.queues.declare(`queue ${n}`);
  await expect(mq.publish('nope', 1)).rejects.toThrow(/^.{0,200}"queue 8" and 2991 more\).{0,120}$/);
});
