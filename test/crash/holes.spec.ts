// A power cut can lose one write and keep a later one that built on it.
import { expect, it } from '@jest/globals';
import { PermanentError, type QueueOptions, type StepMessage } from '../../lib/index.js';
import { range } from '../support/app.js';
import { DAY, openRig, type Rig } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

const SEGMENT = '/data/log/000000000001.log';

async function open(disk: SimDisk, queues: Record<string, QueueOptions>) {
  const rig = await openRig({ disk, queues, segmentBytes: 1e6 });
  await rig.engine.booted();
  return rig;
}

/** Runs `work`, and gives all that `look` sees after a power cut takes any one of the first sectors not synced. */
async function outcomes(
  queues: Record<string, QueueOptions>,
  work: (rig: Rig) => Promise<unknown>,
  look: (rig: Rig) => Promise<string>,
) {
  const disk = new SimDisk();
  await work(await open(disk, queues));
  const images = range(20).map((lost) => {
    let sector = 0;
    return disk.after('holes', () => (sector++ === lost ? 0.9 : 0));
  });
  const seen = new Set<string>();
  for (const image of images) seen.add(await look(await open(image, queues)));
  return [...seen].sort();
}

const states = async (rig: Rig) => `${(await rig.messages()).map(({ queue, state }) => `${queue} ${state}`)}`;

it("a handler's publish is not lost without its completion", async () => {
  const work = async ({ mq, sync }: Rig) => {
    await mq.publish('first', 0);
    await sync();
    mq.consume('first', () => mq.publish('next', 0));
    await mq.idle();
  };
  expect(await outcomes({ first: {}, next: {} }, work, states)).toEqual(['first ready', 'next ready']);
});

it('a dead letter is not lost without the removal of its message', async () => {
  const work = async ({ mq, sync }: Rig) => {
    await mq.publish('q', 0);
    await sync();
    // The death's write reaches past the sectors that are tried.
    mq.consume('q', () => Promise.reject(new PermanentError('x'.repeat(1000))));
    await mq.idle();
    await mq.removeDead('q');
  };
  expect(await outcomes({ q: { deadLetter: 'alerts' }, alerts: {} }, work, states)).toEqual([
    'alerts ready',
    'q ready',
  ]);
});

it("a message's latest data never meets the steps of the data before", async () => {
  const work = async ({ mq, sync }: Rig) => {
    mq.consume('q', async ({ data, step }: StepMessage) => {
      await step('copy', () => data);
      throw new Error('again');
    });
    for (const data of ['old', 'new']) {
      await sync();
      await mq.publish('q', data, { dedupeKey: 'key', dedupe: 'latest', delayMs: 0 });
      await mq.idle();
    }
  };
  const look = async ({ mq }: Rig) => {
    let seen = '';
    mq.consume(
      'q',
      async ({ data, step }: StepMessage) => (seen = `${data} ${await step('copy', () => data)}`),
    );
    await mq.promote('q');
    await mq.idle();
    return seen;
  };
  expect(await outcomes({ q: { backoff: () => DAY } }, work, look)).toEqual(['new new', 'old old']);
});

it.each([
  ['zeros in what was synced', true, 0],
  ['other bytes in what was not', false, 1],
])('after a kill, %s cost only their record', async (_, synced, byte) => {
  const disk = new SimDisk();
  const { mq, sync } = await open(disk, { q: {} });
  for (const data of ['before', 'x'.repeat(1000), 'after']) await mq.publish('q', data);
  if (synced) await sync();
  const left = disk.after('kill');
  left.write(left.open(SEGMENT, 'r+'), Buffer.alloc(512, byte), 0, 512, 512);
  expect(await (await open(left, { q: {} })).messages()).toMatchObject([
    { data: 'before' },
    { data: 'after' },
  ]);
});
