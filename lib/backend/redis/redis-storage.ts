import { encode } from '../../common/codec.js';
import { ClosedError } from '../../common/errors.js';
import { sleep } from '../../common/time.js';
import {
  Phase,
  type QueueSettings,
  type Receive,
  type SetCopy,
  type SetStore,
  type Storage,
} from '../backend.js';
import type { Consumer } from './consumer.js';
import type { Link } from './link.js';
import { toKeyName } from './protocol.js';
import { RedisQueue } from './redis-queue.js';
import { RedisSet } from './redis-set.js';
import { RedisTopics } from './redis-topics.js';
import { Requests } from './requests.js';

/** `idle()` looks again after this long, and ever less often while the work lasts. */
const FIRST_POLL_MS = 1;
const LONGEST_POLL_MS = 25;

/** One instance's view of the queues, topics and sets under a prefix. */
export class RedisStorage implements Storage {
  /** By key name. */
  private readonly queues = new Map<string, RedisQueue>();
  private readonly consumers: Consumer[] = [];
  private readonly requests: Requests;
  private bus!: RedisTopics;
  private booted = false;

  constructor(
    private readonly link: Link,
    private readonly leaseMs: number,
  ) {
    this.requests = new Requests(link);
    link.events.on('wake', ({ queue }) => this.queues.get(queue)?.consumer.wake());
    link.events.on('paused', ({ queue }) => this.queues.get(queue)?.consumer.recall());
    link.events.on('up', () => this.consumers.forEach((consumer) => consumer.update()));
  }

  pack(data: unknown): string {
    return encode(data, this.link.host.maxPayloadBytes);
  }

  declare(name: string, settings: QueueSettings): RedisQueue {
    const queue = new RedisQueue(name, settings, this.link, this.leaseMs, this.requests);
    this.queues.set(queue.key, queue);
    this.consumers.push(queue.consumer);
    return queue;
  }

  topics(receive: Receive): RedisTopics {
    return (this.bus = new RedisTopics(
      this.link,
      receive,
      (name) => this.queues.get(toKeyName(name))!.settings,
    ));
  }

  openSet(name: string, copy: SetCopy): Promise<SetStore> {
    return RedisSet.open(this.link, name, copy);
  }

  async phaseChanged(): Promise<void> {
    const { phase } = this.link.host;
    const booting = !this.booted && phase <= Phase.Running;
    this.booted = true;
    for (const consumer of this.consumers) consumer.update();
    if (phase === Phase.Stopped) {
      this.requests.rejectAll(new ClosedError('The application closed before the message was handled.'));
    }
    // Once the boot has ended, what any instance publishes reaches this one's durable subscriptions.
    if (booting) await this.bus.stored();
  }

  async idle(): Promise<number> {
    const { host } = this.link;
    for (
      let pollMs = FIRST_POLL_MS;
      host.phase < Phase.Stopped;
      pollMs = Math.min(2 * pollMs, LONGEST_POLL_MS)
    ) {
      const heldMs = this.busy ? undefined : await this.askRedis();
      if (heldMs !== undefined && !this.busy) {
        return Math.min(heldMs, ...this.consumers.map((consumer) => consumer.heldMs));
      }
      await sleep(pollMs);
    }
    return Infinity;
  }

  async close(): Promise<void> {
    await this.link.barrier();
    this.link.close();
  }

  private get busy(): boolean {
    return this.consumers.some((consumer) => consumer.busy);
  }

  /** The answer of `idle`, or `undefined` while some instance is busy. It comes after those of all earlier calls. */
  private async askRedis(): Promise<number | undefined> {
    const { link } = this;
    // An instance that is closing leaves the rest to the others.
    if (link.host.phase >= Phase.Draining) return link.barrier().then(() => Infinity);
    for (const consumer of this.consumers) consumer.attend();
    const { busy, heldMs = Infinity } = await link.call<{ busy: boolean; heldMs?: number }>({ op: 'idle' });
    return busy ? undefined : heldMs;
  }
}
