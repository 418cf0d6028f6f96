import { describe, expect, it } from '@jest/globals';
import { range } from '../support/app.js';
import { openQueue } from '../support/open-queue.js';
import { START } from '../support/rig.js';

describe("a batch's wait runs from its oldest message", () => {
  async function batching() {
    const rig = await openQueue(undefined, START, { batch: { size: 3, waitMs: 500 } });
    const batches: unknown[] = [];
    rig.mq.consume('q', (messages) => batches.push([rig.clock.now() - START, messages.length]), {
      batch: { size: 3, waitMs: 500 },
    });
    await rig.mq.publish('q', 0);
    await rig.advance(400);
    return { ...rig, batches };
  }

  it('whatever changes meanwhile', async () => {
    const { mq, advance, batches } = await batching();
    await mq.setConcurrency('q', 2);
    await mq.publish('q', 1, { priority: 5 });
    await advance(1000);
    expect(batches).toEqual([[500, 2]]);
  });

  it('and not from one that has started', async () => {
    const { mq, advance, batches } = await batching();
    await mq.publishMany(
      'q',
      range(3).map((data) => ({ data })),
    );
    await advance(1000);
    expect(batches).toEqual([
      [400, 3],
      [900, 1],
    ]);
  });
});
