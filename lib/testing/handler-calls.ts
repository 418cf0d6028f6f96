import { AsyncLocalStorage } from 'node:async_hooks';
import { type Cancel, realUptime } from '../common/runtime/time.js';
import { leaseOf } from '../queue/message.js';
import type { HandleCall, Middleware } from '../types/middleware.js';

/** One call of a handler that has not settled. */
interface Running {
  readonly messages: HandleCall['messages'];
  /** When it times out, by the kit's clock. */
  readonly deadline: number;
  /** How many of its own requests and publishes are open. */
  waits: number;
  /** How many of its watches are. It may wait for one, or go on working beside it. */
  watches: number;
  aborted: boolean;
  /** The real time at which it started, was aborted, or last ended a wait. */
  busySince: number;
}

/** One for all kits, since each that has been used slows every promise of the process. */
const current = new AsyncLocalStorage<Running>();

/** Tells the handlers that are at work, which the kit waits for, from those that wait for its clock. */
export class HandlerCalls {
  /** Grows whenever a handler or one of its waits begins or ends. */
  changes = 0;
  private readonly running = new Set<Running>();

  constructor(private readonly deadlineOf: (queue: string) => number) {}

  /** What the application's own middleware does counts as the handler's work, and not as a wait. */
  around(own: readonly Middleware[]): Middleware[] {
    return [
      { handle: (call, next) => this.handle(call, next) },
      ...own,
      { publish: (_, next) => next().finally(this.beginWait('waits')) },
    ];
  }

  /** Notes that the calling handler, if there is one, waits for a queue. */
  beginWait(kind: 'waits' | 'watches'): Cancel {
    const call = current.getStore();
    if (!call) return () => {};
    const count = (step: number): void => {
      call[kind] += step;
      call.busySince = realUptime();
      this.changes++;
    };
    count(1);
    return () => count(-1);
  }

  /**
   * Whether handlers are running, and none can go on by itself. One that hangs looks like one that is
   * slow. So it counts only after `patienceMs`, and only if it watches, is aborted or will time out by `limit`.
   */
  stalled(limit: number, patienceMs: number): boolean {
    const now = realUptime();
    for (const call of this.running) {
      if (!call.aborted && call.messages.every((message) => leaseOf(message)?.ended)) {
        call.aborted = true;
        call.busySince = now;
      }
      const mayHang = call.watches > 0 || call.aborted || call.deadline <= limit;
      const hangs = mayHang && now - call.busySince >= patienceMs;
      if (call.waits === 0 && !hangs) return false;
    }
    return this.running.size > 0;
  }

  private handle({ kind, name, messages }: HandleCall, next: () => Promise<unknown>): Promise<unknown> {
    const deadline = kind === 'queue' ? this.deadlineOf(name) : Infinity;
    const call = { messages, deadline, waits: 0, watches: 0, aborted: false, busySince: realUptime() };
    this.running.add(call);
    this.changes++;
    return current.run(call, next).finally(() => {
      this.running.delete(call);
      this.changes++;
    });
  }
}
