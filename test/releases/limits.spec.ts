// Every release must open these fixtures. Never write them again: what is added later gets its own.
import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import { cpSync } from 'node:fs';
import { run } from '../../lib/cli/run.js';
import { fileBackend, type MqService, type QueueOptions, type TinyMqBackend } from '../../lib/index.js';
import { Side } from '../differential/side.js';
import { guest, owner } from '../guest/support.js';
import { cleanUp, tempDir } from '../support/app.js';
import { DAY, HOUR } from '../support/messages.js';
import { loadFixture } from '../support/redis-fixture.js';
import { clientOf, describeWithRedis } from '../support/redis.js';
import { type Instance, startRelease } from './support.js';

const START = Date.UTC(2030, 0, 1);
const QUEUES: Record<string, QueueOptions> = {
  grouped: { totalConcurrency: 1, perGroup: { rateLimit: { max: 2, perMs: 2 * DAY } } },
  rated: { rateLimit: { max: 1, perMs: 3 * DAY } },
  refused: { perGroup: { concurrency: 2 } },
};

function copyOfFolder() {
  const dir = tempDir();
  cpSync('test/fixtures/format-3', dir, { recursive: true });
  return dir;
}

/** Gives the order of the two messages of which one has gone behind the other. */
async function expectAllKept(backend: TinyMqBackend) {
  const side = await Side.open(backend, {});
  cleanUp(() => side.close());
  const { mq, clock } = side;
  // To the second, as writing the fixture took a moment.
  const day = () => (Math.round((clock.now() - START) / 1000) * 1000) / DAY;
  const started: Record<string, unknown> = {};
  for (const [queue, options] of Object.entries(QUEUES)) {
    const note = ({ data, postponed }) => (started[data] = { day: day(), postponed });
    mq.consume(queue, note, options);
  }
  await side.quiet();
  expect(await mq.stats('grouped', { group: 'held' })).toMatchObject({ heldUntil: START + DAY });
  await side.advance(START + 5 * DAY - clock.now());
  await mq.resume('grouped', { group: 'paused' }).then(() => side.quiet());
  expect(started).toEqual({
    held1: { day: 1, postponed: 1 },
    behind1: { day: 1, postponed: 2 },
    behind2: { day: 1, postponed: 0 },
    full3: { day: 2, postponed: 0 },
    rated2: { day: 3, postponed: 0 },
    'own:词2': { day: 4, postponed: 0 },
    paused1: { day: 5, postponed: 0 },
  });
  expect(side.app.logs.filter((line) => !line.includes('declare'))).toEqual([]);
  return Object.keys(started).filter((data) => data.startsWith('behind'));
}

it('a data folder of format version 3 keeps the settings of groups, holds and windows', async () => {
  expect(await expectAllKept(fileBackend({ dir: copyOfFolder() }))).toEqual(['behind2', 'behind1']);
});

describeWithRedis('the same on Redis', (redis) => {
  it('is kept by keys of format version 3', async () => {
    await loadFixture(clientOf(redis.server), 3, redis.prefix);
    expect(await expectAllKept(redis.backend())).toEqual(['behind2', 'behind1']);
  });

  it('is kept by a move', async () => {
    jest.spyOn(Date, 'now').mockReturnValue(START);
    jest.spyOn(console, 'error').mockImplementation(() => {});
    const move = ['move', '--dir', copyOfFolder(), '--to', redis.server.url, '--prefix', redis.prefix];
    await run(move, jest.fn(), jest.fn()).finally(() => jest.restoreAllMocks());
    await expectAllKept(redis.backend());
  });
});

describe('release 0.2.0', () => {
  let old: Instance;
  beforeAll(async () => void (old = await startRelease('0.2.0')));

  it('refuses such a folder clearly, and leaves it whole', async () => {
    const dir = copyOfFolder();
    await expect(old.boot({ dir })).rejects.toThrow(/Upgrade nestjs-tiny-mq/);
    await expectAllKept(fileBackend({ dir }));
  });

  it('opens a folder that has only used limits in the code', async () => {
    const dir = tempDir();
    const { mq, app } = await owner(dir);
    const rateLimit = { max: 1, perMs: HOUR };
    mq.consume('q', () => {}, { rateLimit, totalConcurrency: 1, perGroup: { concurrency: 2, rateLimit } });
    for (const data of [1, 2, 3]) await mq.publish('q', data, { group: 'a' });
    await mq.idle().then(() => app.close());
    await old.boot({ dir, queues: { q: {} } });
    cleanUp(old.close);
    await old.run(({ mq, note }) => (mq.consume('q', ({ data }) => note(data)), mq.idle()));
    expect([old.notes, old.logs]).toEqual([[2, 3], []]);
  });

  const group = { group: 'a' };
  it.each<[string, (mq: MqService) => Promise<unknown>]>([
    ['pause', (mq) => mq.pause('q', group)],
    ['resume', (mq) => mq.resume('q', group)],
    ['purge', (mq) => mq.purge('q', group)],
    ['stats', (mq) => mq.stats('q', group)],
    ['setGroupLimits', (mq) => mq.setGroupLimits('q', 'a', undefined)],
  ])("as an owner, never takes a guest's %s of a group for one of the queue", async (_, call) => {
    const dir = tempDir();
    await old.boot({ dir, queues: { q: {} } });
    cleanUp(old.close);
    const { mq } = await guest(dir);
    await mq.publish('q', 1, { group: 'b' });
    await expect(call(mq)).rejects.toMatchObject({
      name: 'UnsupportedFeatureError',
      message: expect.stringContaining('Upgrade its nestjs-tiny-mq'),
    });
    expect(await mq.stats('q')).toMatchObject({ ready: 1, paused: false });
  });
});
