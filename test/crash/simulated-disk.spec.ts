import { describe, expect, it } from '@jest/globals';
import assert from 'node:assert/strict';
import { openRig, START } from '../support/rig.js';
import { type Call, type Crash, type Fault, seededRandom } from '../support/sim-disk.js';
import { inventory, QUEUES, Workload } from '../support/workload.js';
import { sweep } from './sweep.js';

const POWER_CUTS = ['nothing', 'prefix', 'holes'] as const;
/** A crash before any other call leaves what a crash before the next of these does. */
const CHANGES: Call[] = ['create', 'write', 'truncate', 'mkdir', 'sync', 'syncDir', 'rename', 'remove'];
const TIMEOUT_MS = 600_000;

/** Crashes a copy of the workload's disk. The function returned boots from it and checks every promise. */
function crash(workload: Workload, how: Crash, seed: number) {
  const random = seededRandom(seed);
  const disk = workload.disk.after(how, random);
  const check = workload.promises.owed(how !== 'kill');
  const { highestId } = workload.promises;
  const handled = [...workload.handled].filter((name) =>
    workload.promises.mustHaveExisted(name, how !== 'kill'),
  );

  return async () => {
    const first = await openRig({ disk, queues: QUEUES });
    const found = await inventory(first);
    check(found);
    const completed = [...found].flatMap(([name, value]) => (value.includes('"completed"') ? name : []));
    for (const name of [...completed, ...handled.filter((name) => !found.has(name))]) {
      assert.ok(found.has(`set/${name.slice(0, 20)}`), `${name} completed, but its set change is missing`);
    }
    if (found.has('schedule')) {
      assert.equal(
        found.has('ticks/tick'),
        Number(found.get('schedule')) > START + 3_600_000,
        'Half a schedule run',
      );
    }
    if (how === 'kill') assert.equal(`${first.logs.filter((line) => line.startsWith('error'))}`, '');

    // What a boot has found, the application builds on, so a power cut right after must not change it.
    const afterBoot = disk.after(POWER_CUTS[seed % 3], random);
    await first.compact();
    const second = await openRig({
      disk: seed % 2 ? afterBoot : disk.after('holes', random),
      queues: QUEUES,
    });
    assert.deepEqual([...(await inventory(second))].sort(), [...found].sort());
    const { id } = await second.mq.publish('plain', 'new');
    assert.ok(Number(id) > highestId, `Id ${id} follows id ${highestId}`);
    await Promise.all([first.engine.close(), second.engine.close()]);
    assert.equal(disk.descriptors.size, 0, 'A file is open after close');
  };
}

/** Runs the workload. `onCall` sees each call to the disk, and may fail it or ask for a crash before it. */
async function run(
  fsync: 'interval' | 'always',
  title: string,
  onCall: (call: Call, index: number, crashNow: (how: Crash) => void, workload: Workload) => Fault | void,
) {
  const workload = new Workload(fsync);
  const checks: [string, () => Promise<void>][] = [];
  const calls: Call[] = [];
  const crashNow = (how: Crash) =>
    checks.push([
      `crash (${how}) at call ${calls.length}`,
      crash(workload, how, calls.length + checks.length),
    ]);
  workload.disk.onCall = (call) => {
    const fault = onCall(call, calls.push(call) - 1, crashNow, workload);
    if (fault && call === 'truncate') workload.truncateFailed = true;
    return fault;
  };
  let stage = 'while running';
  try {
    await workload.run();
    crashNow('nothing');
    Object.assign(workload.disk, { onCall() {}, full: false, capacity: Infinity });
    await workload.finish();
    crashNow('nothing');
    assert.equal(`${workload.complaints}`, '');
    for (const [name, check] of checks) {
      stage = name;
      await check();
    }
  } catch (error) {
    assert.fail(`${title}, ${stage}: ${(error as Error).stack}`);
  }
  return calls;
}

describe.each(['interval', 'always'] as const)('with fsync %s, every promise holds', (fsync) => {
  const healthy = () => run(fsync, 'No fault', () => {});

  /** Gives each of these calls the fault in turn, and crashes soon after, while the mending is under way. */
  async function failEach(fault: Fault, affects: (call: Call) => boolean) {
    const total = (await healthy()).filter(affects).length;
    expect(total).toBeGreaterThan(20);
    for (const target of sweep(total)) {
      let seen = 0;
      let since = -1;
      await run(fsync, `${fault} at call ${target} of its kind`, (call, _, crashNow) => {
        if (since >= 0 && CHANGES.includes(call) && since++ === target % 8) {
          crashNow((['kill', ...POWER_CUTS] as const)[(target >> 3) % 4]);
        }
        if (!affects(call) || seen++ !== target) return;
        since = 0;
        return fault;
      });
    }
  }

  it(
    'after a kill or a power cut before each call',
    async () => {
      const points = new Set(sweep((await healthy()).length));
      const calls = await run(fsync, 'No fault', (call, index, crashNow) => {
        if (!points.has(index) || !CHANGES.includes(call)) return;
        for (const how of ['kill', ...POWER_CUTS] as const) crashNow(how);
      });
      expect(calls).toEqual(expect.arrayContaining(['rename', 'remove', 'read']));
    },
    TIMEOUT_MS,
  );

  it('when each call in turn gives EIO', () => failEach('EIO', () => true), TIMEOUT_MS);

  it(
    'when each write in turn stops halfway with ENOSPC',
    () => failEach('half', (call) => call === 'write'),
    TIMEOUT_MS,
  );

  it('when every read and write is short', async () => {
    await run(fsync, 'Short', (call) => (call === 'read' || call === 'write' ? 'short' : undefined));
  });

  it.each(['full', 'left with only its reserve', 'broken'])(
    'when the disk is %s for a while, from any point',
    async (trouble) => {
      const total = (await healthy()).length;
      for (const step of sweep(Math.ceil(total / 7))) {
        const from = step * 7;
        // Drawing on the reserve takes calls of its own.
        const to = from + (5 + (from % 60)) * (trouble.endsWith('reserve') ? 10 : 1);
        await run(fsync, `${trouble} from call ${from} to ${to}`, (_, index, crashNow, { disk }) => {
          const troubled = index >= from && index < to;
          if (index === to) crashNow(from % 2 ? 'kill' : 'holes');
          if (trouble === 'full') disk.full = troubled;
          else if (trouble === 'broken') return troubled ? 'EIO' : undefined;
          else disk.capacity = troubled ? Math.min(disk.capacity, disk.used) : Infinity;
        });
      }
    },
    TIMEOUT_MS,
  );
});
