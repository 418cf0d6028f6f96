import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { PermanentError, RetryLater, type StepMessage } from '../../lib/index.js';
import { type Ending, EVERY_MS, ReferenceQueue, SETTINGS } from '../support/reference-queue.js';
import { openRig, quiet, type Rig, START } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

const sometimes = <T>(...values: T[]) => fc.option(fc.constantFrom(...values), { nil: undefined, freq: 2 });
const item = fc.record({
  priority: sometimes(-1, 1),
  delayMs: sometimes(500, 3000),
  group: sometimes('a', 'b'),
  dedupeKey: sometimes('k', 'l'),
  latest: fc.boolean(),
  dedupeMs: sometimes(1500, 20_000),
  attempts: sometimes(1, 3),
  parts: fc.option(fc.array(fc.record({ group: sometimes('a', 'b') }), { maxLength: 3 }), {
    nil: undefined,
    freq: 2,
  }),
  partsMayFail: fc.boolean(),
});
const step = <const Type extends string, T extends object>(
  weight: number,
  type: Type,
  fields: { [K in keyof T]: fc.Arbitrary<T[K]> },
) => ({
  weight,
  arbitrary: fc.record<T>(fields).map((values) => ({ type, ...(values as T) })),
});
const steps = fc.array(
  fc.oneof(
    step(6, 'publish', {
      items: fc.array(item, { minLength: 1, maxLength: 3 }),
      diskFull: fc.nat(5).map((n) => n === 3),
    }),
    step(8, 'end', {
      pick: fc.nat(),
      ending: fc.constantFrom<Ending>(
        'complete',
        'fail',
        'permanent',
        'later',
        'complete',
        'hold',
        'holdGroup',
      ),
    }),
    step(5, 'step', { pick: fc.nat(), name: fc.constantFrom('x', 'y', 'z') }),
    step(2, 'advance', { ms: fc.constantFrom(400, 1000, 4000) }),
    step(2, 'cancel', { pick: fc.nat() }),
    step(2, 'promote', { pick: fc.option(fc.nat(), { nil: undefined }) }),
    step(2, 'retryDead', { pick: fc.nat() }),
    step(2, 'pause', { paused: fc.constantFrom(true, false, false), group: sometimes('a', 'b') }),
    step(3, 'limit', {
      group: fc.constantFrom('a', 'b'),
      concurrency: sometimes(2, 3),
      rateLimit: sometimes({ max: 1, perMs: 2000 }, { max: 2, perMs: 2000 }),
    }),
    step(1, 'purge', { group: fc.constantFrom('a', 'b') }),
    step(1, 'schedule', { on: fc.boolean() }),
    step(3, 'restart', {
      how: fc.constantFrom('close', 'kill', 'power cut'),
      times: fc.constantFrom(1, 1, 2),
    }),
    step(2, 'compact', {}),
  ),
  { minLength: 10, maxLength: 60, size: 'max' },
);
type Step = typeof steps extends fc.Arbitrary<(infer S)[]> ? S : never;

const ERRORS = {
  fail: () => new Error('failed'),
  permanent: () => new PermanentError('failed'),
  later: () => new RetryLater(700),
  hold: () => new RetryLater(700, { wholeQueue: true }),
  holdGroup: () => new RetryLater(700, { wholeGroup: true }),
};

/** Does each step to the real queue, whose handlers wait to be told how to end, and to the reference. */
class Pair {
  private readonly reference = new ReferenceQueue(START);
  private readonly running = new Map<string, (ending: Ending) => void>();
  private readonly starts: string[] = [];
  /** Runs a step in a running message, unless its attempt has used that name. */
  private readonly steppers = new Map<string, (name: string) => Promise<void>>();
  private disk = new SimDisk();
  private rig!: Rig;
  private serial = 0;

  constructor(private readonly fsync: 'interval' | 'always') {}

  async boot() {
    this.running.clear();
    const { disk, fsync, reference } = this;
    const rig = (this.rig = await openRig({
      disk,
      fsync,
      queues: { q: SETTINGS, letters: {} },
      now: reference.now,
    }));
    rig.mq.consume('q', (message) => this.handle(message));
    await rig.engine.booted();
    await this.compare();
  }

  async take(step: Step): Promise<void> {
    const { reference, rig, disk } = this;
    const { mq } = rig;
    const among = (ids: string[], pick: number) => ids[pick % ids.length] ?? '999999999';
    if (step.type === 'publish') {
      const items = step.items.map(({ latest, parts, partsMayFail, ...options }) => ({
        ...options,
        data: `data ${this.serial++}`,
        dedupeMs: options.dedupeKey === undefined ? undefined : options.dedupeMs,
        dedupe: latest && options.dedupeKey ? ('latest' as const) : undefined,
        ...(parts &&
          !latest && {
            parts: parts.map((part) => ({ ...part, queue: 'q', data: `data ${this.serial++}` })),
            partsMayFail,
            delayMs: undefined,
          }),
      }));
      disk.full = step.diskFull;
      const publishing = items.length > 1 ? mq.publishMany('q', items) : this.publishOne(items[0]);
      const results = await publishing.catch(
        (error) => void expect(step.diskFull && error.code).toBe('STORAGE'),
      );
      disk.full = false;
      results?.forEach((result, i) => reference.publish(items[i], result));
    } else if (step.type === 'end') {
      const id = among([...this.running.keys()], step.pick);
      if (!this.running.has(id)) return;
      this.running.get(id)!(step.ending);
      reference.end(id, step.ending);
    } else if (step.type === 'step') {
      await this.steppers.get(among([...this.running.keys()], step.pick))?.(step.name);
    } else if (step.type === 'advance') {
      const end = reference.now + step.ms;
      while (rig.clock.step(end)) {
        reference.now = rig.clock.now();
        await this.compare();
      }
      reference.now = end;
    } else if (step.type === 'cancel') {
      const id = among(reference.ids(), step.pick);
      expect(await mq.cancel('q', id)).toBe(reference.cancel(id));
    } else if (step.type === 'promote') {
      const id = step.pick === undefined ? undefined : among(reference.ids(), step.pick);
      expect(await mq.promote('q', id)).toBe(reference.promote(id));
    } else if (step.type === 'retryDead') {
      const id = among(reference.dead(), step.pick);
      expect(await mq.retryDead('q', id)).toBe(reference.retryDead(id));
    } else if (step.type === 'pause') {
      const options = step.group ? { group: step.group } : undefined;
      await (step.paused ? mq.pause('q', options) : mq.resume('q', options));
      reference.setPaused(step.paused, step.group);
    } else if (step.type === 'limit') {
      const { group, concurrency, rateLimit } = step;
      const limits = concurrency || rateLimit ? { concurrency, rateLimit } : undefined;
      await mq.setGroupLimits('q', group, limits);
      reference.group(group).limits = limits;
    } else if (step.type === 'purge') {
      expect(await mq.purge('q', { group: step.group })).toBe(reference.purge(step.group));
    } else if (step.type === 'schedule') {
      await (step.on
        ? mq.schedule('q', 's', { cron: `@every ${EVERY_MS / 1000}s`, data: 'tick' })
        : mq.unschedule('q', 's'));
      reference.schedule(step.on);
    } else if (step.type === 'restart') {
      if (step.how === 'power cut' && this.fsync === 'interval') await rig.sync();
      const left = step.how === 'close' ? undefined : disk.after(step.how === 'kill' ? 'kill' : 'nothing');
      await this.close();
      this.disk = left ?? disk.after('nothing');
      reference.restart(step.how !== 'close');
      await this.boot();
      if (step.times > 1) await this.take({ ...step, times: 1 });
      return;
    } else {
      await rig.compact();
    }
    await this.compare();
  }

  async close() {
    // The reference knows nothing of draining.
    this.rig.engine.host.handling = false;
    await this.rig.engine.close();
    expect(this.disk.descriptors.size).toBe(0);
  }

  private async publishOne({ data, ...options }: { data: string }) {
    return [await this.rig.mq.publish('q', data, options)];
  }

  private handle({ id, data, attempt, signal, step }: StepMessage) {
    this.starts.push(`${id} ${data} ${attempt}`);
    const used = new Set<string>();
    this.steppers.set(id, async (name) => {
      if (used.has(name)) return;
      used.add(name);
      const [earlier, fresh] = [this.reference.stepsAtStart(id).get(name), `result ${this.serial++}`];
      expect(await step(name, () => fresh)).toBe(earlier ?? fresh);
      if (earlier === undefined) this.reference.step(id, name, fresh);
    });
    return new Promise((resolve, reject) => {
      const end = (ending: Ending) => {
        this.running.delete(id);
        if (ending === 'complete') resolve(`result of ${data}`);
        else reject(ERRORS[ending]());
      };
      this.running.set(id, end);
      signal.addEventListener('abort', () => end('fail'));
    });
  }

  private async compare() {
    const { rig, reference } = this;
    await rig.commit();
    await quiet(this.disk);
    const found = (await rig.messages()).filter(({ queue }) => queue === 'q');
    reference.catchUp(found.map(({ id }) => id));
    for (const start of this.starts.splice(0)) reference.start(start);
    reference.assertNothingCanStart();
    expect(found).toMatchObject(reference.messages());
    expect(found.map(({ steps }) => steps)).toEqual(found.map(({ id }) => reference.stepNames(id)));
    const letters = await rig.mq.list('letters', 'ready');
    expect(letters.map(({ data }) => data)).toMatchObject(reference.letters);
    for (const dedupeKey of ['k', 'l']) {
      expect((await rig.mq.get('q', { dedupeKey }))?.id).toBe(reference.idOf(dedupeKey));
    }
    expect((await rig.mq.stats('q')).paused).toBe(reference.paused);
    expect((await rig.mq.schedules('q'))[0]?.nextAt).toBe(reference.nextRun);
  }
}

it.each(['interval', 'always'] as const)(
  'a queue with fsync %s does what a simple reference does',
  async (fsync) => {
    const property = fc.asyncProperty(steps, async (list) => {
      const pair = new Pair(fsync);
      await pair.boot();
      for (const step of list) await pair.take(step);
      await pair.close();
    });
    await fc.assert(property, { seed: fsync.length, numRuns: Number(process.env.MODEL_RUNS ?? 25) });
  },
  600_000,
);
