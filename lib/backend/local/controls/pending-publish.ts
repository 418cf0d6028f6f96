import { Counter } from '../../../common/collections/counter.js';
import type { PublishResult } from '../../../types/queue.js';
import type { Draft } from '../../backend.js';
import { queueFullError } from '../../errors.js';
import type { LocalQueue } from '../local-queue.js';

/** The same messages on their way into one queue, or into each durable subscription of a topic. */
export class PendingPublish {
  readonly result: Promise<PublishResult[]>;
  /** The distinct dedupe keys. Only a publish to one queue has any. */
  readonly keys = new Set<string>();
  /** How much room it takes in each of the `targets`, without parts. A duplicate takes none. */
  needed = 0;
  /** The `targets`, and then the other queues that parts go to. */
  readonly queues: readonly LocalQueue[];
  state: 'waiting' | 'entered' | 'failed' = 'waiting';
  /** For each draft with parts, how many go to each queue. */
  private readonly parts = new Map<Draft, Counter<string>>();
  private resolve!: (results: Promise<PublishResult[]>) => void;
  private reject!: (error: unknown) => void;

  constructor(
    /** Counts up in the order of the calls. */
    readonly ticket: number,
    private readonly targets: readonly LocalQueue[],
    readonly drafts: readonly Draft[],
    queueOf: (name: string) => LocalQueue,
  ) {
    const queues = new Set(targets);
    for (const draft of drafts) {
      const names = draft.parts?.map(({ queue }) => queue);
      if (!names) continue;
      this.parts.set(draft, new Counter<string>()).get(draft)!.add(names, 1);
      for (const name of new Set(names)) queues.add(queueOf(name));
    }
    this.queues = [...queues];
    this.result = new Promise((resolve, reject) => Object.assign(this, { resolve, reject }));
    this.measure();
  }

  get hasParts(): boolean {
    return this.parts.size > 0;
  }

  measure(): void {
    const { keys } = this.queues[0].backlog;
    let needed = 0;
    for (const { dedupeKey } of this.drafts) {
      if (dedupeKey === undefined) needed++;
      else this.keys.add(dedupeKey);
    }
    for (const key of this.keys) if (!keys.ownerOf(key)) needed++;
    this.needed = needed;
  }

  neededIn(queue: LocalQueue): number {
    if (!this.hasParts) return this.needed;
    const [home] = this.targets;
    const seen = new Set<string | undefined>();
    let needed = queue === home ? this.needed : 0;
    for (const draft of this.drafts) {
      const key = draft.dedupeKey;
      const repeats = key !== undefined && (seen.has(key) || home.backlog.keys.ownerOf(key));
      if (!repeats) needed += this.parts.get(draft)?.get(queue.name) ?? 0;
      seen.add(key);
    }
    return needed;
  }

  /** Throws if a queue refuses it rather than make it wait. */
  assertWelcome(): void {
    for (const queue of this.queues) {
      const { name, backlog, settings, store } = queue;
      const needed = this.neededIn(queue);
      store.assertAccepting();
      const taken = settings.whenFull === 'reject' && needed > 0 ? backlog.unfinished : 0;
      if (taken + needed > settings.maxSize)
        throw queueFullError(name, backlog.unfinished, settings.maxSize, needed);
    }
  }

  /** Adds all its messages, so that a crash keeps all or none. */
  enter(): void {
    const { committer } = this.queues[0].store;
    this.state = 'entered';
    const added = this.targets.flatMap(({ backlog }) =>
      this.drafts.map((draft) => ({ backlog, result: backlog.add(draft) })),
    );
    if (added.length > 1) committer.makeAtomic();
    const undo = (): void => added.reverse().forEach(({ backlog, result }) => backlog.undoAdd(result));
    const results = added.map(({ result }) => result);
    this.resolve(committer.stored(results, undo));
  }

  fail(error: unknown): void {
    this.state = 'failed';
    this.reject(error);
  }
}
