// The model test's other half: several queues whose handlers wait for one another, through repeated kills.
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { type QueueOptions, RetryLater } from '../../lib/index.js';
import { openRig, quiet, type Rig, START } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

/** A handler waits only for queues later in this list, so the work can always be finished. */
const QUEUES = ['a', 'b', 'c', 'd'];
const TOPICS = { ab: ['a', 'b'], bc: ['b', 'c', 'd'], c: ['c', 'd'] };
/** These wait for nothing, so they can share a pool. */
const LAST = ['c', 'd'];

const action = fc.constantFrom('nothing', 'request', 'keyed request', 'room', 'poll', 'topic', 'hold');
const scenario = fc.record({
  queues: fc.array(
    fc.record({
      concurrency: fc.constantFrom(1, 3),
      maxSize: fc.constantFrom(1, 2, Infinity),
      batched: fc.boolean(),
    }),
    { minLength: 4, maxLength: 4 },
  ),
  poolSize: fc.constantFrom(1, 2, 6),
  dedupeMs: fc.constantFrom(0, 5000),
  /** Each goes to queue `a`, or through topic `ab`, and says what the handlers of `a` and `b` do with it. */
  jobs: fc.array(
    fc.record({
      byTopic: fc.boolean(),
      actions: fc.tuple(
        fc.oneof({ weight: 8, arbitrary: action }, { weight: 1, arbitrary: fc.constant('kill') }),
        action,
      ),
    }),
    { minLength: 1, maxLength: 6 },
  ),
  /** Kills from outside, while whatever has reached `c` is running. */
  kills: fc.nat(2),
});
type Scenario = typeof scenario extends fc.Arbitrary<infer S> ? S : never;
type Data = { job: number; serial: number };

class World {
  readonly acknowledged = new Set<string>();
  readonly handled = new Set<string>();
  rig!: Rig;
  private disk = new SimDisk();
  private afterKill: SimDisk | undefined;
  private serial = 0;
  private life = 0;
  private readonly heldOnce = new Set<number>();
  mostInPool = 0;

  constructor(private readonly scenario: Scenario) {}

  async run() {
    await this.boot(START);
    this.scenario.jobs.forEach(({ byTopic }, job) => {
      void (byTopic ? this.toTopic('ab', job) : this.toQueue('a', job)).catch(() => {});
    });
    for (let steps = 0; steps < 500; steps++) {
      await quiet(this.disk);
      if (this.life <= this.scenario.kills) this.kill();
      if (this.afterKill) await this.restart(this.afterKill);
      else if (!this.rig.clock.step(this.rig.clock.now() + 1e9)) return;
    }
    throw new Error('The work never ends');
  }

  private kill() {
    this.afterKill ??= this.disk.after('kill');
  }

  private async restart(disk: SimDisk) {
    const { rig } = this;
    rig.engine.host.handling = false;
    await rig.engine.close();
    this.disk = disk;
    await this.boot(rig.clock.now());
  }

  private async boot(now: number) {
    const life = ++this.life;
    const queues = Object.fromEntries(QUEUES.map((name) => [name, this.optionsOf(name)]));
    const pools = { last: this.scenario.poolSize };
    this.rig = await openRig({ disk: this.disk, queues, pools, now, segmentBytes: 100_000 });
    const { engine } = this.rig;
    this.afterKill = undefined;
    let inPool = 0;
    for (const [i, name] of QUEUES.entries()) {
      const patterns = Object.entries(TOPICS).flatMap(([topic, to]) => (to.includes(name) ? topic : []));
      const call = async (given: { data: Data } | { data: Data }[]) => {
        const slots = Number(LAST.includes(name));
        this.mostInPool = Math.max(this.mostInPool, (inPool += slots));
        for (const { data } of [given].flat()) await this.handle(i, data, life);
        inPool -= slots;
      };
      engine.topics.subscribe(patterns, { label: name, call }, { durable: name });
    }
    await engine.booted();
  }

  private optionsOf(name: string): QueueOptions {
    const { batched, ...options } = this.scenario.queues[QUEUES.indexOf(name)];
    const batch = batched ? { size: Math.min(2, options.maxSize), waitMs: 300 } : undefined;
    return { ...options, batch, pool: LAST.includes(name) ? 'last' : undefined };
  }

  private async handle(stage: number, { job, serial }: Data, life: number) {
    const { mq, clock } = this.rig;
    const next = stage < 2 && QUEUES[stage + 1];
    const does = this.scenario.jobs[job].actions[stage];
    if (does === 'kill') this.kill();
    if (this.afterKill || life !== this.life || (!next && life <= this.scenario.kills))
      return new Promise(() => {});
    if (does === 'hold' && !this.heldOnce.has(serial)) {
      this.heldOnce.add(serial);
      throw new RetryLater(800, { wholeQueue: true });
    } else if (next && does.endsWith('request')) {
      const options = does === 'request' ? {} : { dedupeKey: `${serial}`, dedupeMs: this.scenario.dedupeMs };
      await mq.request(next, { job, serial: this.serial++ }, options).catch((error) => {
        if (error.code !== 'HANDLER_CRASHED') throw error;
      });
    } else if (next && does === 'room') {
      for (let i = 0; i < 2; i++) await this.toQueue(next, job);
    } else if (next && does === 'topic') {
      await this.toTopic(stage === 0 ? 'bc' : 'c', job);
    } else if (next && does === 'poll') {
      const id = await this.toQueue(next, job);
      for (let ms = 500; !['dead', undefined].includes((await mq.get(next, id))?.state); ms *= 1.5) {
        await new Promise<void>((resolve) => clock.after(ms, resolve));
      }
    }
    this.handled.add(`${QUEUES[stage]} ${serial}`);
  }

  private async toQueue(queue: string, job: number) {
    const [serial, life] = [this.serial++, this.life];
    const { id } = await this.rig.mq.publish(queue, { job, serial });
    if (!this.afterKill && life === this.life) this.acknowledged.add(`${queue} ${serial}`);
    return id;
  }

  private async toTopic(topic: keyof typeof TOPICS, job: number) {
    const [serial, life] = [this.serial++, this.life];
    await this.rig.engine.topics.publish(topic, { job, serial }, undefined);
    if (this.afterKill || life !== this.life) return;
    for (const queue of TOPICS[topic]) this.acknowledged.add(`${queue} ${serial}`);
  }
}

it('work always finishes, none is lost, and none is dead unless a handler kills the process', async () => {
  const property = fc.asyncProperty(scenario, async (given) => {
    const world = new World(given);
    await world.run();
    const left = await world.rig.messages();
    await world.rig.engine.close();
    expect(world.mostInPool).toBeLessThanOrEqual(given.poolSize);
    for (const { queue, data, state, reason } of left) {
      const { serial } = data as Data;
      expect([state, reason]).toEqual(['dead', 'crashed']);
      // A death in another queue still counts against a suspect, so it can die beside a killer.
      expect(given.jobs.map(({ actions }) => actions[0])).toContain('kill');
      world.handled.add(`${queue} ${serial}`);
    }
    expect([...world.acknowledged].filter((message) => !world.handled.has(message))).toEqual([]);
  });
  await fc.assert(property, { seed: 7, numRuns: Number(process.env.MODEL_RUNS ?? 60) });
}, 600_000);
