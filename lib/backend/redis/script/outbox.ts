import { type Cancel, nextTurn, realTimer } from '../../../common/runtime/time.js';
import { IN_RUNS, type OpName } from './operations.js';
import { PART_SIZE } from './session.js';

/** Batches this small let Redis work on one while this process prepares the next. */
const BATCH_OPS = 64;

export interface Call {
  readonly name: OpName;
  /** The operation as JSON, without its payloads and without the id of a job that it settles. */
  text: string;
  readonly id: string | undefined;
  readonly payloads: readonly string[] | undefined;
  readonly size: number;
  /** Whether it is safe to run twice, and outlasts an outage. */
  readonly retry: boolean;
  resolve(result: never): void;
  reject(error: unknown): void;
}

/** A take goes with the settlements that freed its slots. */
function fits(call: Call, others: number): boolean {
  return others < (call.name === 'take' ? BATCH_OPS + 1 : BATCH_OPS);
}

/** The list of operations that the script reads. */
export function entriesOf(batch: readonly Call[]): string[] {
  return batch.map(({ name, text, id }, i) => {
    const repeats = text === batch[i - 1]?.text && IN_RUNS.includes(name);
    if (id === undefined) return repeats ? '0' : text;
    return repeats ? JSON.stringify(id) : `{"id":${JSON.stringify(id)},${text.slice(1)}`;
  });
}

/** The calls that Redis has not answered. They go out in batches, in their order, however often they come back. */
export class Outbox {
  private waiting: Call[] = [];
  private readonly sent = new Set<Call[]>();
  private flushing = false;
  private cancelDelay: Cancel | undefined;

  constructor(
    private readonly canSend: () => boolean,
    private readonly send: (batch: Call[]) => void,
  ) {}

  add(call: Call): void {
    if (!fits(call, this.waiting.length)) this.flush();
    if (this.waiting.push(call) > BATCH_OPS) this.flush();
    else if (!this.flushing) void this.flushSoon();
  }

  flush(): void {
    if (this.cancelDelay || !this.canSend()) return;
    const calls = this.waiting;
    this.waiting = [];
    for (let start = 0, end = 0; start < calls.length; start = end) {
      let size = calls[end++].size;
      while (end < calls.length && fits(calls[end], end - start) && (size += calls[end].size) <= PART_SIZE)
        end++;
      const batch = calls.slice(start, end);
      this.sent.add(batch);
      this.send(batch);
    }
  }

  /** Whether a batch is still out, and has not been taken back. */
  has(batch: Call[]): boolean {
    return this.sent.has(batch);
  }

  remove(batch: Call[]): void {
    this.sent.delete(batch);
  }

  /** Takes back every batch that is out. The calls that `keep` chooses go first at the next `flush`. */
  takeBack(keep: (call: Call) => boolean): void {
    this.waiting = [...this.sent].flat().filter(keep).concat(this.waiting);
    this.sent.clear();
  }

  /** Leaves only the waiting calls that `keep` chooses. */
  retain(keep: (call: Call) => boolean): void {
    this.waiting = this.waiting.filter(keep);
  }

  /** Sends the calls that `urgent` makes at once, and all others only after `delayMs`. */
  overtake(urgent: () => void, delayMs: number): void {
    const older = this.waiting;
    this.waiting = [];
    this.release();
    urgent();
    this.flush();
    this.waiting = this.waiting.concat(older);
    this.cancelDelay = realTimer(delayMs, () => this.release());
  }

  /** Ends the delay of `overtake`. */
  release(): void {
    this.cancelDelay?.();
    this.cancelDelay = undefined;
    this.flush();
  }

  private async flushSoon(): Promise<void> {
    this.flushing = true;
    await nextTurn();
    this.flushing = false;
    this.flush();
  }
}
