import { describe, expect, it } from '@jest/globals';
import assert from 'node:assert/strict';
import { type DeadLetter, PermanentError, RetryLater, type StepMessage } from '../../lib/index.js';
import { State } from '../../lib/backend/local/entry.js';
import { gate, range } from '../support/app.js';
import { openRig, quiet, type Rig } from '../support/rig.js';
import { type Fault, seededRandom, SimDisk } from '../support/sim-disk.js';
import { sweep } from './sweep.js';

const queues = {
  q: { concurrency: 2, deadLetter: 'alerts', backoff: () => 0, maxCrashes: 100, maxCompleted: 100 },
  alerts: {},
};
const STEPS = ['a', 'b', 'c'];
const storedSteps = ({ storage }: Rig) => storage.stored('q').backlog.lists.size(State.Step);

async function settle(rig: Rig, disk: SimDisk) {
  for (let i = 0; i < 4; i++) await Promise.all([rig.commit(), quiet(disk)]);
}

/** Notes in `ran` each step that runs, and in `resolved` each that it has been told is stored. */
function consume(rig: Rig, ran: string[], resolved = new Set<string>()) {
  rig.mq.consume<string>('q', async ({ data, attempt, step }) => {
    for (const name of STEPS) {
      const key = `${data} ${name}`;
      const result = await step(name, () => (ran.push(key), rig.set.add(key), key));
      if (result !== key) ran.push(`${key} has the result of ${result}`);
      resolved.add(key);
      if (name === 'a' && attempt === 1) throw new Error('once');
    }
    if (data.startsWith('dies')) throw new PermanentError(data);
  });
  return rig.engine.booted();
}

/** Boots from what a crash has left. `resolved` are the steps that must not run again. */
async function check(disk: SimDisk, resolved: string[]) {
  const rig = await openRig({ disk, queues });
  const assertWhole = async () => {
    const all = await rig.messages();
    const dead = all.flatMap(({ id, state }) => (state === 'dead' ? id : []));
    const told = all.flatMap(({ queue, data }) => (queue === 'alerts' ? (data as DeadLetter).id : []));
    assert.deepEqual(told.sort(), dead.sort());
    const steps = all.flatMap(({ data, steps = [] }) => steps.map((name) => `${data} ${name}`));
    assert.equal(storedSteps(rig), steps.length, 'A step has outlived its message');
    for (const key of steps) assert.ok(rig.set.has(key), `${key} is stored without its change to a set`);
    return { all, steps };
  };
  const { steps } = await assertWhole();
  const ran: string[] = [];
  await consume(rig, ran);
  await rig.mq.idle();
  for (const key of ran) assert.ok(![...resolved, ...steps].includes(key) && !key.includes('result'), key);
  for (const { queue, state } of (await assertWhole()).all)
    assert.ok(queue === 'alerts' || state === 'dead' || state === 'completed', state);
  await rig.engine.close();
}

describe.each(['interval', 'always'] as const)('steps and dead letters with fsync %s', (fsync) => {
  /** From the boot on, `onCall` may fail each call to the disk, or ask for crashes before it. */
  async function run(onCall: (index: number, crashNow: () => void) => Fault | void) {
    const disk = new SimDisk();
    const rig = await openRig({ disk, fsync, queues, segmentBytes: 2000 });
    const [ran, resolved] = [[] as string[], new Set<string>()];
    const crashes: [SimDisk, string[]][] = [];
    const crashNow = () => {
      for (const how of ['kill', 'prefix', 'holes'] as const) {
        const owed = how === 'kill' || fsync === 'always' ? [...resolved] : [];
        crashes.push([disk.after(how, seededRandom(disk.calls)), owed]);
      }
    };
    let calls = 0;
    disk.onCall = () => onCall(calls++, crashNow);
    await consume(rig, ran, resolved);
    for (const round of range(2)) {
      const items = (round ? ['dies', 'lives', 'dies too'] : ['lives', 'lives too', 'lives on']).map(
        (data) => ({ data: `${data}${round}` }),
      );
      await rig.mq.publishMany('q', items).catch(({ code }) => assert.equal(code, 'STORAGE'));
      await settle(rig, disk);
      await rig.compact();
    }
    disk.onCall = () => {};
    await settle(rig, disk);
    crashNow();
    await rig.engine.close();
    assert.equal(new Set(ran).size, ran.length, 'A step ran twice without a crash');
    for (const [left, owed] of crashes) await check(left, owed);
    return { calls, ran };
  }

  it('hold after a kill or a power cut before each call', async () => {
    const { calls, ran } = await run(() => {});
    expect(ran).toHaveLength(18);
    const points = new Set(sweep(calls));
    await run((index, crashNow) => void (points.has(index) && crashNow()));
  }, 600_000);

  it('hold when each call in turn fails, with a crash soon after', async () => {
    for (const target of sweep((await run(() => {})).calls)) {
      await run((index, crashNow) => {
        if (index === target + 1 + (target % 4)) crashNow();
        return index === target ? 'EIO' : undefined;
      });
    }
  }, 600_000);
});

describe('a step on files', () => {
  async function open(
    handler: (message: StepMessage) => unknown,
    disk = new SimDisk(),
    segmentBytes?: number,
  ) {
    const rig = await openRig({ disk, queues, segmentBytes });
    rig.mq.consume('q', handler);
    await rig.engine.booted();
    return { ...rig, disk };
  }

  it('costs the disk its own size, not that of the payload or the earlier steps', async () => {
    const costs: number[] = [];
    const handler = async ({ step }: StepMessage) => {
      for (const i of range(50)) {
        const before = disk.logBytes;
        await step(`${i}`, () => 'x'.repeat(1000));
        costs.push(disk.logBytes - before);
      }
    };
    const { mq, disk, engine } = await open(handler, undefined, 1e7);
    await mq.request('q', 'x'.repeat(100_000));
    expect(costs.filter((bytes) => bytes <= 1000 || bytes >= 1200)).toEqual([]);
    expect(costs).toHaveLength(50);
    await engine.close();
  });

  it('stays, in its place, through compaction and through newer data that the disk refuses', async () => {
    const names = range(12).map((i) => `${11 - i}`);
    const first = await open(async ({ data, step }) => {
      for (const name of names) await step(name, () => name);
      if (data === 'old') throw new RetryLater(1000);
    });
    const { mq, disk } = first;
    const { id } = await mq.publish('q', 'old', { dedupeKey: 'k' });
    await mq.idle();
    disk.full = true;
    const newer = mq.publish('q', 'new', { dedupeKey: 'k', dedupe: 'latest' });
    await expect(newer).rejects.toMatchObject({ code: 'STORAGE' });
    disk.full = false;
    const oldest = first.storage.log.segments[1];
    for (let i = 0; first.storage.log.segments.includes(oldest); i++) {
      await mq.cancel('alerts', (await mq.publish('alerts', 'x'.repeat(2000))).id);
      await first.compact();
    }

    const results = gate<unknown>();
    const second = await open(
      ({ step }) => results.open(Promise.all(names.map((name) => step(name, () => 'again')))),
      disk.after('kill'),
    );
    expect(await second.mq.get('q', id)).toMatchObject({ data: 'old', steps: names });
    await second.mq.promote('q');
    expect(await results.opened).toEqual(names);
    await Promise.all([first.engine.close(), second.engine.close()]);
  });
});
