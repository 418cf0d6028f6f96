import { encode } from '../../common/codec/codec.js';
import { sleep } from '../../common/runtime/time.js';
import {
  DEFAULT_SETTINGS,
  Phase,
  type QueueOverview,
  type QueueSettings,
  type Receive,
  type SetCopy,
  type SetStore,
  type Storage,
} from '../backend.js';
import { removedWhileWaitingError } from '../errors.js';
import { listedName } from '../file/sets/file-names.js';
import { Quarantine } from './consume/collected.js';
import type { RedisDispatcher } from './consume/dispatcher.js';
import { Declarations } from './declared/declarations.js';
import { Lookout } from './declared/lookout.js';
import { fromKeyName, items, toKeyName } from './protocol.js';
import { Capacity } from './queue/capacity.js';
import { RedisQueue, type Shared } from './queue/queue.js';
import { Requests } from './queue/requests.js';
import { Watches } from './queue/watches.js';
import type { ScriptClient } from './script/client.js';
import type { Answer } from './script/operations.js';
import { RedisSet } from './set.js';
import { RedisTopics } from './topics.js';

/** `idle()` looks again after this long, and ever less often while the work lasts. */
const FIRST_POLL_MS = 1;
const LONGEST_POLL_MS = 25;

type Overview = QueueOverview & Answer<'overview'>;

/** One instance's view of the queues, topics and sets under a prefix. */
export class RedisStorage implements Storage {
  /** By key name. */
  private readonly queues = new Map<string, RedisQueue>();
  private readonly shared: Shared;
  private readonly declarations: Declarations;
  private readonly lookout: Lookout;
  private booted = false;

  constructor(
    readonly client: ScriptClient,
    readonly location: string,
  ) {
    this.shared = {
      requests: new Requests(client),
      watches: new Watches(client),
      capacity: new Capacity(client),
      turns: new Quarantine(),
      queueOf: (name) => this.stored(name),
    };
    this.declarations = new Declarations(client);
    const { queues } = this;
    this.lookout = new Lookout(client, () => this.overview((key) => !queues.get(key)?.declared));
    client.events
      .on('wake', ({ queue }) => queues.get(queue)?.dispatcher.wake())
      .on('paused', ({ queue }) => queues.get(queue)?.stopped())
      .on('cancelled', (notice) => queues.get(notice.queue)?.dispatcher.locks.cancelled(notice))
      .on('superseded', (notice) => queues.get(notice.queue)?.dispatcher.locks.superseded(notice))
      .on('planned', ({ queue, at }) => queues.get(queue)?.dispatcher.runs.planned(at))
      // Before the publishes that wait, or a steady supply of those would starve a schedule.
      .prependListener('room', ({ queue }) => queues.get(queue)?.dispatcher.runs.roomFreed())
      .on('scheduleEnded', (notice) => queues.get(notice.queue)?.cron.ended(notice))
      .on('undeclared', (notice) => {
        const queue = queues.get(notice.queue);
        if (queue?.dispatcher.consuming) queue.cron.declareIfUnclaimed();
      })
      // What is stored may be that instance's.
      .on('left', () => queues.forEach(({ dispatcher }) => dispatcher.upkeep.retain()))
      .on('dataLost', () => queues.forEach(({ cron }) => cron.restore()))
      .on('up', () => queues.forEach(({ dispatcher }) => dispatcher.update()));
  }

  pack(data: unknown): string {
    return encode(data, this.client.host.maxPayloadBytes);
  }

  declare(name: string, settings: QueueSettings): RedisQueue {
    const queue = this.stored(name);
    queue.settings = settings;
    this.declarations.set(queue.key);
    return queue;
  }

  undeclare(name: string): void {
    this.stored(name).configure(DEFAULT_SETTINGS);
    this.declarations.delete(toKeyName(name));
  }

  stored(name: string): RedisQueue {
    const queue = this.queues.get(toKeyName(name)) ?? new RedisQueue(name, this.client, this.shared);
    this.queues.set(queue.key, queue);
    return queue;
  }

  /** Of the queues whose key names are `chosen`. */
  async overview(chosen: (key: string) => boolean = () => true): Promise<Overview[]> {
    const { client } = this;
    const [stored, instances] = await Promise.all([this.storedKeys(), client.call({ op: 'instances' })]);
    const own = [...this.queues.values()].flatMap(({ key, declared }) => (declared ? key : []));
    // Redis has no record of what a guest or an earlier release declares.
    const known = new Set([...own, ...items(instances.consumedByOlder)]);
    const overviews = [...new Set([...known, ...stored])].filter(chosen).map(async (queue) => {
      const found = await client.call({ op: 'overview', queue });
      return { ...found, name: fromKeyName(queue), declared: found.declared || known.has(queue) };
    });
    // While the application is stopped, a guest goes by all that it has ever declared.
    const all = client.host.guest && !instances.any;
    return (await Promise.all(overviews)).filter(({ used, declared }) => used || declared || all);
  }

  async removeQueue(name: string): Promise<void> {
    const queue = this.stored(name);
    queue.cron.forget();
    this.shared.capacity.refuse(queue.key, removedWhileWaitingError(name));
    // What is on its way comes in now, and so is removed with the rest.
    await this.shared.capacity.emptied();
    while (!(await queue.call({ op: 'removeQueue' })));
    await this.client.chores;
    if (queue.declared || this.queues.get(queue.key) !== queue) return;
    this.queues.delete(queue.key);
    queue.dispatcher.removed();
  }

  async checkHealth(): Promise<void> {
    await Promise.all([this.client.call({ op: 'health' }), this.client.notices.ready()]);
  }

  topics(receive: Receive, isHeard: (topic: string) => boolean = () => true): RedisTopics {
    return new RedisTopics(this.client, this.shared, this.declarations, receive, isHeard);
  }

  async openSet(name: string, copy: SetCopy): Promise<SetStore> {
    const [set, moved] = [toKeyName(name), toKeyName(listedName(name))];
    while (moved !== set && (await this.client.call({ op: 'renameMovedSet', set, moved })));
    return RedisSet.open(this.client, name, copy);
  }

  async phaseChanged(): Promise<void> {
    const { phase } = this.client.host;
    const booting = !this.booted && phase <= Phase.Running;
    this.booted = true;
    this.shared.capacity.wake();
    for (const dispatcher of this.dispatchers) dispatcher.update();
    if (!booting) return;
    if (!this.client.host.guest) this.lookout.start();
    await this.declarations.booted();
  }

  async idle(): Promise<number> {
    const { host } = this.client;
    for (let pollMs = FIRST_POLL_MS; host.phase < Phase.Stopped; pollMs *= 2) {
      const waitMs = this.busy ? undefined : await this.askRedis();
      if (waitMs !== undefined && !this.busy) {
        return Math.min(waitMs, ...this.dispatchers.map((dispatcher) => dispatcher.waitMs));
      }
      await sleep(Math.min(pollMs, LONGEST_POLL_MS));
    }
    return Infinity;
  }

  async startsInMs(queue: string, id: string | undefined): Promise<number> {
    return (await this.client.call({ op: 'startsInMs', queue: toKeyName(queue), id })) ?? Infinity;
  }

  async close(): Promise<void> {
    this.lookout.stop();
    await this.shared.capacity.emptied();
    this.declarations.retire();
    await this.client.close();
  }

  private get dispatchers(): RedisDispatcher[] {
    return [...this.queues.values()].map(({ dispatcher }) => dispatcher);
  }

  private async storedKeys(): Promise<string[]> {
    let answer: Answer<'queues'> = { cursor: '0' };
    while (!answer.names) answer = await this.client.call({ op: 'queues', cursor: answer.cursor });
    return items(answer.names);
  }

  private get busy(): boolean {
    return this.dispatchers.some((dispatcher) => dispatcher.busy);
  }

  /** The answer of `idle`, or `undefined` while some instance is busy. It comes after those of all earlier calls. */
  private async askRedis(): Promise<number | undefined> {
    const { client } = this;
    // An instance that is closing leaves the rest to the others.
    if (client.host.phase >= Phase.Draining) return client.barrier().then(() => Infinity);
    for (const dispatcher of this.dispatchers) dispatcher.heartbeat();
    const { busy, waitMs = Infinity } = await client.call({ op: 'idle' });
    return busy ? undefined : waitMs;
  }
}
