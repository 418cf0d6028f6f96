import type { Lease, QueueSettings, Slot } from '../backend/backend.js';
import { HandlerTimeoutError } from '../common/errors.js';
import { type Call, invoke } from '../common/invoke.js';
import { type Cancel, realTimer, systemClock } from '../common/time.js';
import { Message } from './message.js';

/** How long a handler has to notice its signal before a warning names it. */
const NOTICE_MS = 100;

/** What a run needs of its worker. */
export interface RunOwner {
  readonly queue: string;
  readonly settings: QueueSettings;
  readonly handler: (argument: unknown) => unknown;
  /** What must be stored before an outcome may be. */
  barrier(): Promise<void> | undefined;
  complete(lease: Lease, result: unknown): void;
  fail(lease: Lease, error: unknown): void;
  warnStillRunning(lease: Lease): void;
}

/** One message's part in a run. It ends once: by the handler's result, a timeout, or an abort. */
class Attempt {
  ended = false;
  failure: { error: unknown } | undefined;
  private controller: AbortController | undefined;

  constructor(
    readonly lease: Lease,
    private readonly run: { watch(lease: Lease): void },
  ) {
    lease.handler = this;
  }

  /** Made on first use, since it costs more than the rest of an attempt. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  progress(value: unknown): void {
    if (!this.ended) this.lease.progress(value);
  }

  fail(error: unknown): void {
    this.failure ??= { error };
  }

  abort(reason: Error): void {
    this.ended = true;
    (this.controller ??= new AbortController()).abort(reason);
    this.run.watch(this.lease);
  }
}

/** One call of a queue's handler, with a message or a batch. It holds its slot until the handler settles. */
export class Run implements Call<unknown> {
  argument: unknown;
  private readonly attempts: Attempt[];
  private handlerSettled = false;
  private cancelTimeout: Cancel | undefined;
  private cancelWarning: Cancel | undefined;

  constructor(
    private readonly owner: RunOwner,
    leases: readonly Lease[],
    private readonly slot: Slot,
  ) {
    this.attempts = leases.map((lease) => new Attempt(lease, this));
  }

  /** Aborts once the signal of every message in the run has. */
  get signal(): AbortSignal {
    const all = new AbortController();
    const update = (): void => {
      if (this.attempts.every(({ signal }) => signal.aborted)) all.abort();
    };
    for (const { signal } of this.attempts) signal.addEventListener('abort', update);
    update();
    return all.signal;
  }

  start(): void {
    const { batch, timeoutMs } = this.owner.settings;
    if (batch) {
      const messages = this.attempts.flatMap((attempt) => this.messageFor(attempt) ?? []);
      this.argument = messages.length > 0 ? messages : undefined;
    } else {
      this.argument = this.messageFor(this.attempts[0]);
    }
    if (this.argument === undefined) return this.succeeded(undefined);
    if (timeoutMs !== Infinity)
      this.cancelTimeout = systemClock.after(timeoutMs, () => this.timeOut(timeoutMs));
    invoke(this.owner.handler, this);
  }

  succeeded(result: unknown): void {
    this.handlerSettled = true;
    this.cancelTimeout?.();
    this.cancelWarning?.();
    const barrier = this.owner.barrier();
    if (barrier === undefined) this.finish(result);
    else void barrier.then(() => this.finish(result));
  }

  failed(error: unknown): void {
    for (const attempt of this.attempts) attempt.fail(error);
    this.succeeded(undefined);
  }

  /** Called when an attempt is aborted. */
  watch(lease: Lease): void {
    if (this.handlerSettled || !this.attempts.every((attempt) => attempt.ended)) return;
    this.cancelTimeout?.();
    this.cancelWarning ??= realTimer(NOTICE_MS, () => this.owner.warnStillRunning(lease), false);
  }

  private messageFor(attempt: Attempt): Message | undefined {
    try {
      return new Message(this.owner.queue, attempt);
    } catch (error) {
      attempt.fail(error);
      return undefined;
    }
  }

  private timeOut(timeoutMs: number): void {
    const error = new HandlerTimeoutError(
      `The handler ran for more than ${timeoutMs} ms. Make it faster, or raise the queue's timeoutMs.`,
    );
    for (const attempt of this.attempts) {
      if (attempt.ended) continue;
      attempt.ended = true;
      this.owner.fail(attempt.lease, error);
      attempt.abort(error);
    }
  }

  private finish(result: unknown): void {
    for (const attempt of this.attempts) {
      if (attempt.ended) continue;
      attempt.ended = true;
      if (attempt.failure) this.owner.fail(attempt.lease, attempt.failure.error);
      else this.owner.complete(attempt.lease, result);
    }
    this.slot.free();
  }
}
