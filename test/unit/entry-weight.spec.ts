import { expect, it } from '@jest/globals';
import { setFlagsFromString } from 'node:v8';
import { STORED } from '../../lib/backend/local/state-lists.js';
import { PermanentError } from '../../lib/index.js';
import { range } from '../support/app.js';
import { DAY } from '../support/messages.js';
import { openQueue } from '../support/open-queue.js';

setFlagsFromString('--allow-natives-syntax');
const sameClass = new Function('a', 'b', 'return %HaveSameMap(a, b)');

/** A hidden class weighs more than an entry. Unlike the size of the heap, their number has no noise. */
function hiddenClasses({ storage }: Awaited<ReturnType<typeof openQueue>>) {
  const examples: object[] = [];
  for (const { attributes } of storage.stored('q').backlog.lists.page(STORED, 0, Infinity)) {
    if (!examples.some((example) => sameClass(example, attributes))) examples.push(attributes);
  }
  return examples.length;
}

it('gives no entry a hidden class of its own, whatever its options and history', async () => {
  const options = { backoff: () => DAY };
  const queue = await openQueue(undefined, undefined, options);
  const { mq, engine, disk } = queue;
  const choices = [{}, { attempts: 5 }, { dedupeMs: DAY }, { delayMs: DAY, dedupe: 'latest' as const }];
  const items = range(600).map((i) => ({ data: i % 3, dedupeKey: `${i}`, group: `${i}`, ...choices[i % 4] }));
  await mq.publishMany('q', [...items, ...items]);
  expect(hiddenClasses(queue)).toBeLessThan(10);

  const errors = [undefined, new Error('again'), new PermanentError('no')];
  const consumer = mq.consume<number>('q', ({ data }) => errors[data] && Promise.reject(errors[data]));
  await mq.idle().then(() => consumer.stop());
  await mq.publishMany('q', items.slice(300));
  expect(await mq.retryDead('q')).toBe(150);
  expect(hiddenClasses(queue)).toBeLessThan(10);

  await engine.close();
  expect(hiddenClasses(await openQueue(disk, undefined, options))).toBeLessThan(10);
});
