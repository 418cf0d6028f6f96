import type { SetChanges } from '../backend/backend.js';
import { RESOLVED } from '../common/pacer.js';
import { type Cancel, realTimer } from '../common/time.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;

interface Batch extends SetChanges {
  readonly values: Map<string, boolean>;
}

export interface WriterOptions {
  readonly flushIntervalMs: number;
  /** A writer is in here exactly while it has a change that is not stored. */
  readonly unstored: Set<SetWriter>;
  write(changes: SetChanges): Promise<void>;
  report(error: unknown): void;
}

function ignore(): void {}

/** Collects the changes to one set, and writes them a batch at a time until each is stored. */
export class SetWriter {
  private pending: Batch | undefined;
  private inFlight: Batch | undefined;
  /** The write under way, and the one that will take `pending` after it. */
  private current: Promise<void> | undefined;
  private next: Promise<void> | undefined;
  private cancelTimer: Cancel | undefined;
  /** The rest after a failure, which keeps a busy queue from hammering a broken disk. */
  private rest: { over: Promise<void>; end(): void } | undefined;
  private retryMs = FIRST_RETRY_MS;
  private closed = false;

  constructor(private readonly options: WriterOptions) {}

  /** The changes that are not stored yet, oldest first. */
  get batches(): SetChanges[] {
    return [this.inFlight, this.pending].filter((batch) => batch !== undefined);
  }

  /** Whether a change that is not stored yet decides if `value` is in the set. */
  affects(value: string): boolean {
    return this.batches.some(({ cleared, values }) => cleared || values.has(value));
  }

  record(value: string, present: boolean): void {
    (this.pending ?? this.begin(false)).values.set(value, present);
  }

  recordClear(): void {
    this.begin(true);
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

  /** Resolves once the changes so far are stored, however many tries that takes, or at `close`. */
  async stored(): Promise<void> {
    for (;;) {
      if (this.rest) await this.rest.over;
      try {
        return await (this.closed ? (this.next ?? this.current) : this.flush());
      } catch {
        if (this.closed) return;
      }
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    this.cancelTimer?.();
    const last = this.flush();
    this.rest?.end();
    await last.catch(ignore);
  }

  private begin(cleared: boolean): Batch {
    this.options.unstored.add(this);
    if (!this.closed) this.cancelTimer ??= realTimer(this.options.flushIntervalMs, () => this.flushQuietly());
    return (this.pending = { cleared, values: new Map() });
  }

  private flushQuietly(): void {
    this.flush().catch(ignore);
  }

  private async write(): Promise<void> {
    const batch = (this.inFlight = this.pending!);
    this.cancelTimer?.();
    this.pending = this.cancelTimer = undefined;
    try {
      await this.options.write(batch);
      this.retryMs = FIRST_RETRY_MS;
      this.rest?.end();
      if (this.pending === undefined) this.options.unstored.delete(this);
    } catch (error) {
      this.putBack(batch);
      if (this.rest === undefined) {
        if (!this.closed) this.startRest();
        this.options.report(error);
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
    let resolve: () => void;
    const end = (): void => {
      cancel();
      this.rest = undefined;
      resolve();
    };
    const cancel = realTimer(this.retryMs, () => {
      end();
      this.flushQuietly();
    });
    this.rest = { over: new Promise((done) => (resolve = done)), end };
    this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
  }
}
