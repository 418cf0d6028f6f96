import type { Lease, StepStore } from '../backend/lease.js';
import * as check from '../common/check.js';
import { decode, encode } from '../common/codec/codec.js';
import { show } from '../common/describe.js';
import { CancelledError, ClosedError, PermanentError } from '../common/errors.js';
import type { Run } from './run.js';

const MAX_STEPS = 10_000;

/** Most steps have no result, and that takes up none of the room. */
function unpack(text: string): unknown {
  return text === '' ? undefined : decode(text);
}

/** The steps of one attempt. */
export class Steps {
  private readonly store: StepStore;
  private readonly used = new Set<string>();
  private count: number;
  private bytes = 0;
  private running = 0;
  /** Set once a shutdown has refused a step. */
  private interruption: Error | undefined;
  private afterLast: (() => void) | undefined;

  constructor(
    private readonly run: Run,
    private readonly lease: Lease,
  ) {
    this.store = lease.openSteps();
    this.count = this.store.finished.size;
    for (const text of this.store.finished.values()) this.bytes += Buffer.byteLength(text);
  }

  step(name: string, work: () => unknown): Promise<unknown> {
    const result = this.replayOrRun(name, work);
    // Steps that run side by side fail together, and the handler may never get to await the second.
    result.catch(() => {});
    return result;
  }

  /** Calls `end` for a handler that has settled. If it must run again, its running steps are stored first. */
  whenDone(end: () => void): void {
    if (this.running > 0 && (this.lease.failure || this.interruption)) this.afterLast = end;
    else end();
  }

  private async replayOrRun(name: string, work: () => unknown): Promise<unknown> {
    this.assertHeld();
    permanent(name, () => {
      check.name(name, 'Its name');
      check.callable(work, 'Its function');
      if (this.used.has(name)) throw new Error('Its name is used twice in one attempt. Give each its own.');
    });
    this.used.add(name);
    const finished = this.store.finished.get(name);
    if (finished !== undefined) return unpack(finished);
    permanent(name, () => {
      if (++this.count > MAX_STEPS) throw new Error(`A message has at most ${MAX_STEPS} steps.`);
    });
    this.running++;
    try {
      return await this.runAndStore(name, work);
    } finally {
      if (--this.running === 0) this.lastEnded();
    }
  }

  private async runAndStore(name: string, work: () => unknown): Promise<unknown> {
    const { run, store } = this;
    if (store.confirm) await store.confirm();
    this.assertHeld();
    if (this.interruption || run.dispatcher.closing) {
      throw (this.interruption ??= new ClosedError(
        `The application is closing, so step ${show(name)} is left for the message's next run.`,
      ));
    }
    const result = await work();
    const text = result === undefined ? '' : permanent(name, () => this.pack(result));
    const barrier = run.worker.barrier();
    if (barrier) await barrier;
    this.assertHeld();
    await store.save(name, text);
    this.assertHeld();
    return unpack(text);
  }

  private pack(result: unknown): string {
    const { maxPayloadBytes } = this.run.worker.host;
    const text = encode(result, maxPayloadBytes);
    const bytes = this.bytes + Buffer.byteLength(text);
    if (bytes > maxPayloadBytes) {
      throw new Error(
        `The message's results are larger than maxPayloadBytes (${maxPayloadBytes}) in all. Return references.`,
      );
    }
    this.bytes = bytes;
    return text;
  }

  private lastEnded(): void {
    const { lease, interruption } = this;
    if (interruption && !lease.ended) {
      this.run.worker.giveBack(lease, interruption);
      lease.abort(interruption);
    }
    this.afterLast?.();
  }

  private assertHeld(): void {
    if (!this.lease.ended && !this.run.handlerSettled) return;
    this.lease.signal.throwIfAborted();
    throw new CancelledError('The attempt has ended, so it can run no step. Await every step.');
  }
}

/** For what no retry could mend. */
function permanent<T>(name: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    const why = error instanceof Error ? error.message : show(error);
    throw new PermanentError(`Step ${show(name)} is refused. ${why}`);
  }
}
