import assert from 'node:assert/strict';
import type { MessageInfo, PublishOptions, QueueMessage, QueueOptions } from '../../lib/index.js';
import { PromisesMade, type Value } from './promises-made.js';
import { DAY, openRig, quiet, type Rig, START } from './rig.js';
import { SimDisk } from './sim-disk.js';

const kept = { keepCompletedMs: Infinity, attempts: 2, backoff: { delayMs: 100, jitter: 0 } };
export const QUEUES: Record<string, QueueOptions> = {
  plain: { concurrency: 4 },
  work: { ...kept, concurrency: 2, maxCrashes: 100 },
  batches: { ...kept, batch: { size: 2, waitMs: 50 }, rateLimit: { max: 2, perMs: 1000 }, maxCrashes: 100 },
  left: kept,
  right: kept,
  narrow: { maxSize: 1 },
  ticks: {},
};
const SCHEDULE = { cron: '0 * * * *', timezone: 'UTC', data: 'tick' };
const HOUR = 3_600_000;

type Described = Pick<MessageInfo, 'data' | 'state' | 'attempt'> & Partial<MessageInfo>;

/** A message is known by its queue and the first word of its data, so it has a name before it has an id. */
const nameOf = (queue: string, data: unknown) => `${queue}/${(data as string).split(' ')[0]}`;

function describe({ data, state, attempt, priority = 0, group, dedupeKey, dueAt = 0, result }: Described) {
  const stage = state === 'ready' || state === 'delayed' ? 'waiting' : state;
  const due = dueAt > START + DAY ? dueAt : undefined;
  return JSON.stringify({ data, stage, attempt, priority, group, dedupeKey, due, result });
}

/** All that an application finds stored, in the terms of the workload's promises. */
export async function inventory({ mq, set, messages }: Rig) {
  const found = new Map<string, string>();
  for (const message of await messages()) {
    const name = nameOf(message.queue, message.data);
    assert.ok(!found.has(name), `${name} is stored twice`);
    found.set(name, describe(message));
  }
  for (const value of set) found.set(`set/${value}`, 'member');
  if ((await mq.stats('work')).paused) found.set('pause', 'paused');
  for (const { nextAt } of await mq.schedules('ticks')) found.set('schedule', `${nextAt}`);
  return found;
}

/** Uses every feature that stores something, on a disk that may fail, and notes what it is promised. */
export class Workload {
  readonly promises = new PromisesMade();
  /** Messages whose handler added their name to the set, and returned. */
  readonly handled = new Set<string>();
  /** Broken promises seen while running. */
  readonly complaints: string[] = [];
  disk = new SimDisk();
  /** Set once the disk refuses to take a write back, when a rejected publish may return after a restart. */
  truncateFailed = false;
  private hanging = true;
  private readonly published = new Map<string, Partial<MessageInfo>>();
  private rig!: Rig;
  private readonly rejected = new Set<string>();
  private readonly outcomes = new Map<string, (synced: boolean) => void>();
  private unconfirmed: ((synced: boolean) => void)[] = [];
  private readonly always: boolean;

  constructor(private readonly fsync: 'interval' | 'always') {
    this.always = fsync === 'always';
  }

  async run() {
    await this.boot();
    await this.publish('work', 'old', { at: new Date(START + 40 * DAY), priority: 7 });
    await Promise.all([this.publishMany('plain', ['p1', 'p2', 'p3']), this.publish('plain', 'p4')]);
    await this.setPaused(true);
    await Promise.all([
      this.publish('work', 'head fails once', { group: 'g' }),
      this.publish('work', 'next', { group: 'g', priority: 5 }),
      this.publish('work', 'doomed fails always', { priority: -1 }),
    ]);
    const latest = { dedupeKey: 'k', dedupe: 'latest', at: new Date(START + 2 * DAY) } as const;
    await this.publish('work', 'keyed 1', latest);
    await this.sync();
    const id = await this.publish('work', 'keyed 2', latest);
    await this.store('schedule', `${START + HOUR}`, () => this.rig.mq.schedule('ticks', 'hourly', SCHEDULE));
    await this.setPaused(false);
    await this.publishMany('batches', ['b1', 'b2', 'b3']);
    await this.fanOut('news');
    await this.publish('work', 'stuck hangs');
    await this.settle();

    await this.kill();
    if (id) await this.store('work/keyed', undefined, () => this.rig.mq.cancel('work', id));
    await this.advance(1000);
    await this.changeSet();
    await this.publishMany('plain', ['filler'.padEnd(1800, '-'), 'p5']);
    await this.settle();
    await Promise.all([this.rig.compact(), this.publish('plain', 'p6'), this.sync()]);
    await this.advance(HOUR);
    await this.publish('narrow', 'first');
    const waiting = this.publish('narrow', 'second');
    await this.settle();
    await this.close();
    await waiting;

    this.hanging = false;
    await this.boot();
    await this.publish('plain', 'p7');
    await this.sync();
    await this.rig.compact();
  }

  /** With the disk well again, checks that all that can run does, and closes. */
  async finish() {
    assert.ok(await this.publish('plain', 'last'), 'The disk has recovered, but publish has not');
    await this.setPaused(false);
    for (let i = 0; i < 3; i++) await this.advance(1000);
    for (const { queue, data, state } of await this.rig.messages()) {
      const stays =
        state === 'dead' || state === 'completed' || /^(old|keyed|tick|first|second)/.test(`${data}`);
      assert.ok(stays, `${data} is still ${state} in ${queue}`);
    }
    await this.close();
  }

  private async boot() {
    this.unconfirmed = [];
    for (;;) {
      const options = { disk: this.disk, fsync: this.fsync, queues: QUEUES, now: this.rig?.clock.now() };
      const rig = await openRig(options).catch((error) => this.refused(error));
      if (rig) return this.start(rig);
      assert.equal(this.disk.descriptors.size, 0, 'A failed boot left a file open');
    }
  }

  private async start(rig: Rig) {
    const { mq, engine } = (this.rig = rig);
    const handle = (message: QueueMessage<string>) => (this.rig === rig ? this.handle(message) : undefined);
    mq.events.subscribe((event) => {
      if ('id' in event && this.rig === rig) this.outcomes.get(`${event.id}#${event.attempt}`)?.(this.always);
    });
    mq.consume('plain', handle);
    mq.consume('work', handle);
    mq.consume<string>('batches', (batch) => batch.map(handle)[0], { batch: QUEUES.batches.batch! });
    for (const durable of ['left', 'right'])
      engine.topics.subscribe(['*'], { label: durable, call: handle }, { durable });
    await engine.booted();
  }

  private handle(message: QueueMessage<string>) {
    const { id, queue, data, attempt, signal } = message;
    const name = nameOf(queue, data);
    if (this.rejected.has(name)) this.complaints.push(`${name} was handled though its publish was rejected`);
    if (data === 'next' && this.promises.latest('work/head')?.includes('waiting')) {
      this.complaints.push('The second message of a group overtook its head');
    }
    this.promises.highestId = Math.max(this.promises.highestId, Number(id));
    if (data.endsWith('hangs') && this.hanging)
      return new Promise((resolve) => signal.addEventListener('abort', resolve));

    const fails = data.endsWith('always') || (data.endsWith('once') && attempt === 1);
    const state = fails ? (attempt === 1 ? 'delayed' : 'dead') : 'completed';
    const result = fails ? undefined : 'done';
    const value =
      queue === 'plain' ? undefined : describe({ ...this.published.get(name), data, state, attempt, result });
    this.outcomes.set(`${id}#${attempt}`, this.promises.change(name, value));
    if (fails) throw new Error('failed');
    this.promises.change(`set/${name.slice(0, 20)}`, 'member');
    this.rig.set.add(name.slice(0, 20));
    this.handled.add(name);
    return result;
  }

  private refused(error: unknown): undefined {
    if ((error as { code?: string }).code !== 'STORAGE') throw error;
  }

  /** A control that is rejected takes effect all the same, and is stored when the disk allows. */
  private async store(thing: string, value: Value, call: () => Promise<unknown>) {
    const acknowledge = this.promises.change(thing, value);
    await call().then(() => acknowledge(this.always), this.refused);
  }

  private setPaused(paused: boolean) {
    const { mq } = this.rig;
    return this.store('pause', paused ? 'paused' : undefined, () => mq[paused ? 'pause' : 'resume']('work'));
  }

  /** Notes a publish of any kind. A rejected one is taken back, for good once a later one is acknowledged. */
  private async offer(
    messages: [string, string][],
    options: PublishOptions,
    call: () => Promise<{ id: string }[]>,
  ) {
    const { promises } = this;
    const names = messages.map(([queue, data]) => nameOf(queue, data));
    const before = names.map((name) => promises.latest(name));
    const stored = { ...options, dueAt: options.at?.getTime(), state: 'ready', attempt: 0 } as const;
    const acknowledgements = messages.map(([, data], i) =>
      promises.change(names[i], describe({ ...stored, data })),
    );
    for (const name of names) this.published.set(name, stored);
    const earlier = [...this.unconfirmed];
    if (names.length > 1) promises.together.push(names);
    const results = await call().catch(this.refused);
    if (results) {
      for (const acknowledge of [...acknowledgements, ...earlier]) acknowledge(this.always);
      promises.highestId = Math.max(promises.highestId, ...results.map(({ id }) => Number(id)));
    } else {
      const undone = names.map((name, i) => promises.change(name, before[i]));
      this.unconfirmed.push(...undone);
      if (this.truncateFailed) return undefined;
      for (const acknowledge of undone) acknowledge(false);
      if (!options.dedupeKey) for (const name of names) this.rejected.add(name);
    }
    return results?.[0]?.id;
  }

  private publish(queue: string, data: string, options: PublishOptions = {}) {
    return this.offer([[queue, data]], options, async () => [
      await this.rig.mq.publish(queue, data, options),
    ]);
  }

  private publishMany(queue: string, payloads: string[]) {
    const items = payloads.map((data) => ({ data }));
    return this.offer(
      payloads.map((data) => [queue, data]),
      {},
      () => this.rig.mq.publishMany(queue, items),
    );
  }

  private fanOut(data: string) {
    const call = () => this.rig.engine.topics.publish('topic', data, undefined).then(() => []);
    return this.offer(
      [
        ['left', data],
        ['right', data],
      ],
      {},
      call,
    );
  }

  private async changeSet() {
    const { set } = this.rig;
    for (const [value, present] of [
      ['stays', true],
      ['goes', true],
      ['goes', false],
    ] as const) {
      const acknowledge = this.promises.change(`set/${value}`, present ? 'member' : undefined);
      set[present ? 'add' : 'delete'](value);
      await set.flush().then(() => acknowledge(true), this.refused);
    }
  }

  private async sync() {
    const { rig } = this;
    const synced = this.promises.syncing((thing) => !thing.startsWith('set/'));
    const wasWell = !rig.logs.some((line) => line.includes('simulated'));
    await rig.sync();
    if (wasWell && !rig.logs.some((line) => line.includes('simulated'))) synced();
  }

  private async advance(ms: number) {
    const { clock } = this.rig;
    const end = clock.now() + ms;
    if (ms === HOUR) {
      this.promises.change('schedule', `${START + 2 * HOUR}`);
      this.promises.change('ticks/tick', describe({ data: 'tick', state: 'ready', attempt: 0 }));
    }
    do await this.settle();
    while (clock.step(end));
  }

  /** Does at once what timers would do after a failed write. */
  private async settle() {
    for (let i = 0; i < 2; i++) {
      await Promise.all([this.rig.commit(), this.rig.engine.sets.flush()]);
      await quiet(this.disk);
    }
  }

  private async close() {
    const { rig, disk } = this;
    await rig.engine.stop();
    const synced = this.promises.syncing((thing) => !thing.startsWith('set/'));
    await rig.engine.close();
    if (!rig.logs.some((line) => line.includes('did not close cleanly'))) synced();
    assert.equal(disk.descriptors.size, 0, 'A file is open after close');
  }

  private async kill() {
    const { disk, rig } = this;
    this.disk = Object.assign(disk.after('kill'), { onCall: disk.onCall, full: disk.full });
    Object.assign(disk, { onCall() {}, full: false, capacity: Infinity });
    this.rig = { ...rig };
    await rig.engine.close();
    await this.boot();
  }
}
