import { decode, encode } from '../../common/codec.js';
import { show } from '../../common/describe.js';
import { PatternIndex } from '../../common/pattern-index.js';
import {
  type Host,
  Phase,
  type QueueSettings,
  type Receive,
  type SetCopy,
  type SetStore,
  type Storage,
  type TopicBus,
} from '../backend.js';
import { Admission } from './capacity.js';
import { RETRY_MS } from './committer.js';
import { type Entry, Place } from './entry.js';
import type { Journal, Keeper } from './journal.js';
import { Ledger, type Packing } from './ledger.js';
import { LocalQueue } from './local-queue.js';

export function copying(host: Host): Packing {
  return { pack: (data) => encode(data, host.maxPayloadBytes), unpack: (text) => decode(text as string) };
}

/** Queues and durable subscriptions scheduled in this process: what the memory and file backends share. */
export abstract class LocalStorage implements Storage, Keeper {
  readonly ledger: Ledger;
  readonly queues = new Map<string, LocalQueue>();
  /** What was recovered for queues that have not been declared. */
  private readonly undeclared = new Map<string, Entry[]>();
  private readonly idleWaiters: ((heldMs: number) => void)[] = [];
  private booted = false;

  constructor(host: Host, packing: Packing, journal: Journal | undefined) {
    this.ledger = new Ledger(host, packing, journal, () => this.checkIdle());
    this.ledger.index.forEach((entry) => {
      this.ledger.nextNoteId = Math.min(this.ledger.nextNoteId, entry.id - 1);
      const entries = this.undeclared.get(entry.queue);
      if (entries) entries.push(entry);
      else this.undeclared.set(entry.queue, [entry]);
    });
    journal?.attach(this);
  }

  abstract openSet(name: string, copy: SetCopy): Promise<SetStore>;

  pack(data: unknown): unknown {
    return this.ledger.packing.pack(data);
  }

  declare(name: string, settings: QueueSettings): LocalQueue {
    const queue = new LocalQueue(name, settings, this.ledger, this.undeclared.get(name) ?? []);
    this.undeclared.delete(name);
    this.queues.set(name, queue);
    return queue;
  }

  topics(receive: Receive): TopicBus {
    const { ledger } = this;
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
        let stored: Promise<unknown> | undefined;
        if (queues?.length) {
          const drafts = [{ payload: this.pack(data), headers, topic }];
          const parcels = queues.map(({ capacity }) => ({ capacity, drafts }));
          const admission = new Admission(ledger, parcels);
          // The caller may well publish it again, and live subscribers would then get it twice.
          if (admission.refused) return admission.result;
          stored = admission.result;
        }
        ledger.onPublish?.(topic, data);
        const offered = receive(topic, data, headers, ledger.host.clock.now());
        return stored && offered ? Promise.all([stored, offered]) : (stored ?? offered);
      },
    };
  }

  async phaseChanged(): Promise<void> {
    if (!this.booted && this.ledger.host.phase <= Phase.Running) this.warnOfUndeclared();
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

  async close(): Promise<void> {
    await this.ledger.committer.close();
    await this.ledger.journal?.close(this.ledger.nextId);
  }

  async rewrite(entries: readonly Entry[]): Promise<void> {
    const { ledger } = this;
    for (const entry of entries) {
      if (entry.place === Place.Gone) continue;
      const backlog = this.queues.get(entry.queue)?.backlog;
      entry.body = backlog ? backlog.load(entry) : ledger.read(entry);
      if (entry.body) ledger.committer.changed(entry);
      else if (!backlog) ledger.forget(entry);
    }
    await ledger.committer.stored(undefined);
  }

  private checkIdle(): void {
    if (this.idleWaiters.length === 0) return;
    const { committer, host, slots } = this.ledger;
    if (host.phase < Phase.Stopped && (committer.busy || slots > 0)) return;
    let heldMs = committer.failing ? RETRY_MS : Infinity;
    for (const { throttle } of this.queues.values()) heldMs = Math.min(heldMs, throttle.heldMs);
    for (const resolve of this.idleWaiters.splice(0)) resolve(heldMs);
  }

  private warnOfUndeclared(): void {
    for (const [name, entries] of this.undeclared) {
      const count = entries.filter(({ place }) => place <= Place.Dead).length;
      if (count === 0) continue;
      this.ledger.host.reporter.warn(
        `Queue ${show(name)} is no longer declared, but has ${count} stored message(s). They are kept: ` +
          'declare it again to handle or purge them.',
      );
    }
  }
}
