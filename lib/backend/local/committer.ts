import { RESOLVED } from '../../common/pacer.js';
import { type Cancel, realTimer } from '../../common/time.js';
import type { Host } from '../backend.js';
import { type Entry, Place } from './entry.js';
import type { Journal } from './journal.js';

export const RETRY_MS = 250;

/** A queue, which does all its scheduling at the start of a commit. */
export interface Ticker {
  awake: boolean;
  tick(): void;
}

/** Something that waits on a commit: a publisher, or a handler call about to start. */
export interface Dependent {
  committed(): void;
  failed(error: unknown): void;
}

class Batch {
  readonly changes: Entry[] = [];
  readonly dependents: Dependent[] = [];
  /** Unlike dependents, these outlast a failed write and wait for the next. */
  readonly callbacks: (() => void)[] = [];
  atomic = false;
}

/** A caller's promise, and how to take back what it asked for. */
class Waiter<T> implements Dependent {
  constructor(
    private readonly resolve: (value: T) => void,
    private readonly reject: (error: unknown) => void,
    private readonly value: T,
    private readonly undo: ((value: T) => void) | undefined,
  ) {}

  committed(): void {
    this.resolve(this.value);
  }

  failed(error: unknown): void {
    this.undo?.(this.value);
    this.reject(error);
  }
}

/**
 * Group commit. State changes in memory at once. Then, from a microtask, the queues pick what to start,
 * one write stores every changed entry, and only after it do publishers resume and handlers run.
 */
export class Committer {
  /** A write failed, and changes are waiting for the disk to recover. */
  failing = false;
  private open = new Batch();
  private awake: Ticker[] = [];
  /** A commit is scheduled or under way. */
  private active = false;
  private again = false;
  private closed = false;
  private cancelRetry: Cancel | undefined;

  constructor(
    private readonly host: Host,
    private readonly journal: Journal | undefined,
    private readonly nextId: () => number,
    /** Called when a commit ends and no other is due. */
    private readonly onRest: () => void,
  ) {}

  get busy(): boolean {
    return this.active;
  }

  wake(ticker: Ticker): void {
    if (!ticker.awake) {
      ticker.awake = true;
      this.awake.push(ticker);
    }
    this.schedule();
  }

  changed(entry: Entry): void {
    if (this.journal === undefined || entry.dirty) return;
    entry.dirty = true;
    this.open.changes.push(entry);
    this.schedule();
  }

  /** What is changed now will survive a crash whole or not at all. */
  together(): void {
    this.open.atomic = true;
  }

  add(dependent: Dependent): void {
    this.open.dependents.push(dependent);
    this.schedule();
  }

  /** Resolves with `value` once all changes so far are stored. If that fails, calls `undo` and rejects. */
  stored<T>(value: T, undo?: (value: T) => void): Promise<T> {
    return new Promise((resolve, reject) => this.add(new Waiter(resolve, reject, value, undo)));
  }

  afterStored(callback: () => void): void {
    this.open.callbacks.push(callback);
    this.schedule();
  }

  /** Makes a last try at what is not stored, and commits nothing afterwards. */
  async close(): Promise<void> {
    await this.stored(undefined).catch(() => {});
    this.closed = true;
    this.cancelRetry?.();
  }

  private schedule(): void {
    if (this.active) {
      this.again = true;
    } else if (!this.closed) {
      this.active = true;
      void (this.host.pacer.check() ?? RESOLVED).then(this.commit);
    }
  }

  private readonly commit = (): void => {
    const tickers = this.awake;
    this.awake = [];
    for (const ticker of tickers) {
      ticker.awake = false;
      ticker.tick();
    }
    const batch = this.open;
    const journal = batch.changes.length > 0 ? this.journal : undefined;
    const preparing = journal?.prepare(this.nextId());
    if (preparing) return void preparing.then(this.commit, (error) => this.fail(new Batch(), error));

    this.open = new Batch();
    this.again = this.awake.length > 0;
    for (const entry of batch.changes) entry.dirty = false;
    let writing: Promise<void> | undefined;
    try {
      writing = journal?.write(batch.changes, batch.atomic);
    } catch (error) {
      return this.fail(batch, error);
    }
    if (writing === undefined) return this.succeed(batch);
    writing.then(
      () => this.succeed(batch),
      (error) => this.fail(batch, error),
    );
  };

  private succeed(batch: Batch): void {
    if (this.failing) {
      this.failing = false;
      this.cancelRetry?.();
    }
    for (const callback of batch.callbacks) callback();
    for (const dependent of batch.dependents) dependent.committed();
    // Scheduled only now, so that the next commit comes after the publishers and handlers just resumed.
    this.active = false;
    if (this.again) this.schedule();
    else this.onRest();
  }

  /** What was asked for during the write may build on it, so it fails too. Newest is undone first. */
  private fail(written: Batch, error: unknown): void {
    const failed = [written, this.open];
    const next = (this.open = new Batch());
    const changes = failed.flatMap((batch) => batch.changes);
    for (const entry of changes) entry.dirty = true;
    for (const dependent of failed.flatMap((batch) => batch.dependents).reverse()) dependent.failed(error);

    for (const entry of changes) entry.dirty = false;
    for (const entry of changes) if (entry.place !== Place.Gone || entry.segment) this.changed(entry);
    next.atomic = failed.some((batch) => batch.atomic);
    for (const batch of failed) for (const callback of batch.callbacks) next.callbacks.push(callback);

    this.active = false;
    this.cancelRetry?.();
    this.cancelRetry = realTimer(RETRY_MS, () => this.schedule(), next.changes.length > 0);
    const first = !this.failing;
    this.failing = true;
    if (first)
      this.host.reporter.fault('Messages cannot be stored or started until the disk recovers', error);
    this.onRest();
  }
}
