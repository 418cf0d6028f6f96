import type { SetChanges, SetStore } from '../backend/backend.js';
import { show } from '../common/describe.js';
import type { Reporter } from '../common/reporter.js';
import { RESOLVED } from '../common/runtime/pacer.js';
import { deferred } from '../common/runtime/promises.js';
import { type Cancel, realTimer } from '../common/runtime/time.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;
/** More characters than this are not written ahead, as they would hold up every queue. */
const MAX_AHEAD_LENGTH = 64 * 1024;
/** What each change counts as, beside its value. */
const CHANGE_LENGTH = 16;
/** How soon a change that was written ahead is also written, whatever the flush interval. */
const AHEAD_FLUSH_MS = 500;

interface Batch extends SetChanges {
  readonly values: Map<string, boolean>;
  /** The changed values that are not written ahead yet. It stops growing once they are too long for that. */
  fresh: string[];
  /** Their length, or `Infinity` if only a write will do. */
  freshLength: number;
}

/** Collects the changes to one set, and writes them a batch at a time until each is stored. */
export class SetWriter {
  /** Given once the set has loaded. */
  store!: SetStore;
  /** Whether the last write has failed. */
  failing = false;
  private pending: Batch | undefined;
  private inFlight: Batch | undefined;
  /** The write under way, and the one that will take `pending` after it. */
  private current: Promise<void> | undefined;
  private next: Promise<void> | undefined;
  private cancelTimer: Cancel | undefined;
  private cancelAheadTimer: Cancel | undefined;
  /** The rest after a failure, which keeps a busy queue from hammering a broken disk. */
  private rest: { over: Promise<void>; end(): void } | undefined;
  private retryMs = FIRST_RETRY_MS;
  private closed = false;

  constructor(
    private readonly name: string,
    private readonly reporter: Reporter,
    private readonly flushIntervalMs: number,
    /** A writer is in here while it has a change that an outcome could outlive. */
    private readonly unstored: Set<SetWriter>,
  ) {}

  /** The changes that are not stored yet, oldest first. */
  get batches(): SetChanges[] {
    return [this.inFlight, this.pending].filter((batch) => batch !== undefined);
  }

  /** Whether a change that is not stored yet decides if `value` is in the set. */
  affects(value: string): boolean {
    return this.batches.some(({ cleared, values }) => cleared || values.has(value));
  }

  record(value: string, present: boolean): void {
    const batch = this.pending ?? this.begin(false);
    batch.values.set(value, present);
    if (batch.freshLength === 0) this.unstored.add(this);
    if ((batch.freshLength += value.length + CHANGE_LENGTH) <= MAX_AHEAD_LENGTH) batch.fresh.push(value);
  }

  recordClear(): void {
    this.begin(true);
    this.requireWrite();
  }

  /** Settles as the write that holds the latest change does. Concurrent callers share it. */
  flush(): Promise<void> {
    if (this.pending === undefined) return this.current ?? RESOLVED;
    const start = (): Promise<void> => {
      this.current = this.next;
      this.next = undefined;
      return this.write();
    };
    return (this.next ??= (this.current ?? RESOLVED).then(start, start));
  }

  /** What an outcome must wait for, if anything, so that it cannot outlive the changes so far. */
  beforeOutcome(): Promise<void> | undefined {
    const { pending, inFlight, store } = this;
    if (!store.writeAhead || this.closed || (pending && pending.freshLength > MAX_AHEAD_LENGTH))
      return this.stored();
    if (pending) {
      for (const value of pending.fresh) store.writeAhead(value, pending.values.get(value)!);
      pending.fresh = [];
      pending.freshLength = 0;
      this.cancelAheadTimer ??= realTimer(AHEAD_FLUSH_MS, () => this.flushQuietly());
    }
    if (inFlight?.freshLength) return this.current!.catch(() => this.stored());
    this.unstored.delete(this);
    return undefined;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.cancelTimers();
    const last = this.flush();
    this.rest?.end();
    await last.catch(() => {});
  }

  /** Resolves once the changes so far are stored, however many tries that takes, or at `close`. */
  private async stored(): Promise<void> {
    for (;;) {
      if (this.rest) await this.rest.over;
      try {
        return await (this.closed ? (this.next ?? this.current) : this.flush());
      } catch {
        if (this.closed) return;
      }
    }
  }

  private begin(cleared: boolean): Batch {
    if (!this.closed) this.cancelTimer ??= realTimer(this.flushIntervalMs, () => this.flushQuietly());
    return (this.pending = { cleared, values: new Map(), fresh: [], freshLength: 0 });
  }

  /** Makes outcomes wait until the pending batch is written. */
  private requireWrite(): void {
    this.pending!.freshLength = Infinity;
    this.unstored.add(this);
  }

  private cancelTimers(): void {
    this.cancelTimer?.();
    this.cancelAheadTimer?.();
    this.cancelTimer = this.cancelAheadTimer = undefined;
  }

  private flushQuietly(): void {
    this.flush().catch(() => {});
  }

  private async write(): Promise<void> {
    const batch = (this.inFlight = this.pending!);
    this.cancelTimers();
    this.pending = undefined;
    try {
      await this.store.write(batch);
      this.failing = false;
      this.retryMs = FIRST_RETRY_MS;
      this.rest?.end();
      if (this.pending === undefined) this.unstored.delete(this);
    } catch (error) {
      this.failing = true;
      this.putBack(batch);
      this.requireWrite();
      if (this.rest === undefined) {
        if (!this.closed) this.startRest();
        const fate = this.closed ? ' before closing' : ', and will try again';
        const what = `Could not store the changes to the set ${show(this.name)}${fate}`;
        this.reporter.fault(what, error, { set: this.name });
      }
      throw error;
    } finally {
      this.inFlight = this.current = undefined;
    }
  }

  /** What has changed since the batch was taken wins over it. */
  private putBack(batch: Batch): void {
    if (this.pending?.cleared) return;
    for (const [value, present] of this.pending?.values ?? []) batch.values.set(value, present);
    this.pending = batch;
  }

  private startRest(): void {
    const { promise: over, resolve } = deferred();
    const end = (): void => {
      cancel();
      this.rest = undefined;
      resolve();
    };
    const cancel = realTimer(this.retryMs, () => {
      end();
      this.flushQuietly();
    });
    this.rest = { over, end };
    this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
  }
}
