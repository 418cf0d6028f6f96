import type { Dispatcher } from '../backend/backend.js';
import type { Lease } from '../backend/lease.js';
import { HandlerTimeoutError, PermanentError } from '../common/errors.js';
import { whenAllAbort } from '../common/runtime/abort.js';
import { inCleanContext } from '../common/runtime/context.js';
import { type Call, invoke } from '../common/runtime/invoke.js';
import { type Cancel, realTimer } from '../common/runtime/time.js';
import { Message } from './message.js';
import { Steps } from './steps.js';
import type { QueueWorker } from './worker.js';

/** How long a handler has to notice its signal before a warning names it. */
const NOTICE_MS = 100;

/** The aborts of an application's handlers, those of stopped consumers too. */
export class Aborts {
  /** The runs that have been aborted, and still hold a slot. */
  readonly stuck = new Set<Run>();
  /** How many messages have been aborted in the middle of a run. */
  messages = 0;
  /** The real uptime at which the shutdown last failed a `request`, which any running handler may have made. */
  requestCutShortAt = -Infinity;
}

/** One call of a queue's handler, with a message or a batch. It holds its slot until the handler settles. */
export class Run implements Call<unknown> {
  argument: unknown;
  handlerSettled = false;
  private readonly beganAt: number;
  /** Declared only, so that a run without steps is no larger for it. */
  declare private steps?: Steps;
  private cancelTimeout: Cancel | undefined;
  /** Set once the run is stuck. */
  private stuck: { cancelWarning: Cancel; cancelAbandon?: Cancel } | undefined;

  constructor(
    readonly worker: QueueWorker,
    private readonly leases: readonly Lease[],
    readonly dispatcher: Dispatcher,
  ) {
    for (const lease of leases) lease.run = this;
    worker.running++;
    this.beganAt = worker.durations.begin();
  }

  get handler(): QueueWorker['handler'] {
    return this.worker.handler;
  }

  /** Aborts once the signal of every message in the run has. */
  get signal(): AbortSignal {
    return whenAllAbort(this.leases);
  }

  start(): void {
    const { batch, timeoutMs } = this.worker.settings;
    if (batch) {
      const messages = this.leases.flatMap((lease) => this.messageFor(lease) ?? []);
      this.argument = messages.length > 0 ? messages : undefined;
    } else {
      this.argument = this.messageFor(this.leases[0]);
    }
    if (this.argument === undefined) return this.end(undefined);
    if (timeoutMs !== Infinity) this.setTimeout(timeoutMs);
    invoke(this);
  }

  succeeded(result: unknown): void {
    this.endAfterSteps(result);
  }

  failed(error: unknown): void {
    for (const lease of this.leases) lease.failure ??= { error };
    this.endAfterSteps(undefined);
  }

  step(name: string, work: () => unknown): Promise<unknown> {
    if (Array.isArray(this.argument)) throw new PermanentError('The messages of a batch have no steps.');
    this.steps ??= new Steps(this, this.leases[0]);
    return this.steps.step(name, work);
  }

  aborted(lease: Lease): void {
    const { worker } = this;
    const { abandonMs } = worker.settings;
    worker.aborts.messages++;
    if (this.handlerSettled || this.stuck || !this.leases.every((lease) => lease.ended)) return;
    this.cancelTimeout?.();
    worker.aborts.stuck.add(this);
    this.stuck = { cancelWarning: realTimer(NOTICE_MS, () => worker.warnStillRunning(lease), false) };
    if (abandonMs === Infinity) return;
    this.stuck.cancelAbandon = worker.host.clock.timeout(abandonMs, () => {
      worker.warnAbandoned(lease);
      this.end(undefined);
    });
  }

  /** For a stuck run that has ended after all, or has outlasted the application. */
  cancelStuckTimers(): void {
    this.stuck?.cancelWarning();
    this.stuck?.cancelAbandon?.();
  }

  private endAfterSteps(result: unknown): void {
    if (this.steps) this.steps.whenDone(this.end.bind(this, result));
    else this.end(result);
  }

  /** The handler has settled, or is given up on. */
  private end(result: unknown): void {
    if (this.handlerSettled) return;
    this.handlerSettled = true;
    this.worker.durations.end(this.beganAt);
    this.cancelTimeout?.();
    if (this.stuck) {
      this.cancelStuckTimers();
      this.worker.aborts.stuck.delete(this);
    }
    const barrier = this.worker.barrier();
    if (barrier === undefined) this.finish(result);
    else void barrier.then(() => this.finish(result));
  }

  private setTimeout(ms: number): void {
    inCleanContext(() => (this.cancelTimeout = this.worker.host.clock.timeout(ms, () => this.timeOut(ms))));
  }

  private messageFor(lease: Lease): Message | undefined {
    const { queue, settings } = this.worker;
    try {
      return (lease.message = new Message(queue, settings.attempts, lease, lease.unpack()));
    } catch (error) {
      lease.failure ??= { error };
      return undefined;
    }
  }

  private timeOut(timeoutMs: number): void {
    const error = new HandlerTimeoutError(
      `The handler ran for more than ${timeoutMs} ms. Make it faster, or raise the queue's timeoutMs.`,
    );
    for (const lease of this.leases) {
      if (lease.ended) continue;
      this.worker.fail(lease, error);
      lease.abort(error);
    }
  }

  private finish(result: unknown): void {
    for (const lease of this.leases) {
      if (lease.ended) continue;
      if (lease.answer) this.worker.complete(lease, lease.answer.result);
      else if (!lease.failure) this.worker.complete(lease, result);
      // Whatever it threw, since a handler may turn a `ClosedError` into an error of its own.
      else if (this.worker.aborts.requestCutShortAt >= this.beganAt)
        this.worker.giveBack(lease, lease.failure.error);
      else this.worker.fail(lease, lease.failure.error);
    }
    this.worker.running--;
    this.dispatcher.free(this.leases, this.worker);
  }
}
