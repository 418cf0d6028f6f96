import { decode, enclose, encode } from '../../common/codec/codec.js';
import { PatternIndex } from '../../common/collections/pattern-index.js';
import {
  DEFAULT_SETTINGS,
  type Host,
  Phase,
  type QueueOverview,
  type QueueSettings,
  type Receive,
  type SetCopy,
  type SetStore,
  type Storage,
  type TopicBus,
} from '../backend.js';
import { warnOfUndeclared } from '../errors.js';
import { RETRY_MS } from './committer.js';
import { Capacity } from './controls/capacity.js';
import { Families } from './controls/families.js';
import { Quarantine } from './controls/quarantine.js';
import { type Entry, State } from './entry.js';
import { overviewOf } from './inspect.js';
import { LocalQueue } from './local-queue.js';
import type { MessageLog } from './message-log.js';
import { type Serializer, Store } from './store.js';

export function copying(host: Host): Serializer {
  return {
    pack: (data) => encode(data, host.maxPayloadBytes),
    unpack: (text) => decode(text as string),
    enclose,
  };
}

/** Queues and durable subscriptions scheduled in this process: what the memory and file backends share. */
export abstract class LocalStorage implements Storage {
  abstract readonly location: string;
  readonly store: Store;
  readonly families: Families;
  readonly queues = new Map<string, LocalQueue>();
  readonly capacity = new Capacity((name) => this.stored(name));
  readonly quarantine = new Quarantine();
  private readonly idleWaiters: ((waitMs: number) => void)[] = [];
  /** The queues that were busy at the last look through all. */
  private busyQueues: LocalQueue[] = [];
  private booted = false;

  constructor(
    readonly host: Host,
    serializer: Serializer,
    log: MessageLog | undefined,
  ) {
    this.store = new Store(host, serializer, log, () => this.checkIdle());
    this.families = new Families(this.store, (name) => this.stored(name));
    const recovered = this.store.recover();
    for (const [name, entries] of recovered) this.stored(name).restore(entries);
    for (const entries of recovered.values()) this.families.restore(entries);
    log?.attach((entries) => this.rewrite(entries));
  }

  abstract openSet(name: string, copy: SetCopy): Promise<SetStore>;

  pack(data: unknown): unknown {
    return this.store.serializer.pack(data);
  }

  declare(name: string, settings: QueueSettings): LocalQueue {
    const queue = this.stored(name);
    queue.configure(settings);
    return queue;
  }

  undeclare(name: string): void {
    this.stored(name).configure(DEFAULT_SETTINGS);
  }

  stored(name: string): LocalQueue {
    let queue = this.queues.get(name);
    if (!queue) this.queues.set(name, (queue = new LocalQueue(name, this)));
    return queue;
  }

  async overview(): Promise<QueueOverview[]> {
    return [...this.queues.values()].filter((queue) => !queue.unused).map(overviewOf);
  }

  async removeQueue(name: string): Promise<void> {
    const queue = this.stored(name);
    await queue.removeAll();
    if (queue.unused && this.queues.get(name) === queue) this.queues.delete(name);
  }

  checkHealth(): Promise<void> {
    return this.store.committer.probe();
  }

  topics(receive: Receive): TopicBus {
    const durable = new PatternIndex<LocalQueue>();
    const bound = new Map<string, readonly string[]>();
    const unbind = (name: string): void => {
      durable.remove(bound.get(name) ?? [], this.queues.get(name)!);
      bound.delete(name);
    };
    return {
      unbind,
      bind: (name, patterns) => {
        unbind(name);
        bound.set(name, patterns);
        durable.add(patterns, this.queues.get(name)!);
      },
      publish: (topic, data, headers) => {
        const queues = bound.size > 0 ? durable.match(topic) : undefined;
        if (!queues?.length) return receive(topic, data, headers, this.host.clock.now());
        const drafts = [{ payload: this.pack(data), meta: { headers, topic } }];
        const { state, result } = this.capacity.publish(queues, drafts);
        // The caller may well publish it again, and live subscribers would then get it twice.
        if (state === 'failed') return result;
        return Promise.all([result, receive(topic, data, headers, this.host.clock.now())]);
      },
    };
  }

  async phaseChanged(): Promise<void> {
    if (!this.booted && this.host.phase <= Phase.Running && !this.host.guest) this.warnOfUndeclared();
    if (!this.booted) this.families.mend();
    this.booted = true;
    for (const queue of this.queues.values()) queue.phaseChanged();
    this.checkIdle();
  }

  idle(): Promise<number> {
    return new Promise((resolve) => {
      this.idleWaiters.push(resolve);
      this.checkIdle();
    });
  }

  async startsInMs(queue: string, id: string | undefined): Promise<number> {
    return this.queues.get(queue)?.startsInMs(id) ?? Infinity;
  }

  close(): Promise<void> {
    return this.store.close();
  }

  private async rewrite(entries: readonly Entry[]): Promise<void> {
    const { store } = this;
    for (const entry of entries) {
      if (entry.state === State.Gone) continue;
      entry.body = this.stored(entry.queue).backlog.load(entry);
      if (entry.body) store.committer.changed(entry);
    }
    await store.committer.stored(undefined);
  }

  private checkIdle(): void {
    if (this.idleWaiters.length === 0) return;
    const { committer } = this.store;
    if (this.host.phase < Phase.Stopped && (committer.busy || this.someQueueIsBusy())) return;
    let waitMs = committer.failing ? RETRY_MS : Infinity;
    for (const { throttle } of this.queues.values())
      waitMs = Math.min(waitMs, throttle.waitMs, throttle.groupWaitMs);
    for (const resolve of this.idleWaiters.splice(0)) resolve(waitMs);
  }

  /** It is asked after every commit, and so must not go through all the queues each time. */
  private someQueueIsBusy(): boolean {
    while (this.busyQueues.at(-1)?.busy === false) this.busyQueues.pop();
    if (this.busyQueues.length === 0) this.busyQueues = [...this.queues.values()].filter(({ busy }) => busy);
    return this.busyQueues.length > 0;
  }

  private warnOfUndeclared(): void {
    for (const { name, declared, backlog } of this.queues.values()) {
      const count = backlog.unfinished + backlog.lists.size(State.Dead);
      if (!declared && count > 0) warnOfUndeclared(this.host.reporter, name, count);
    }
  }
}
