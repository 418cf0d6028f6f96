import { type Draft, type Host, Phase, type Storage } from '../backend/backend.js';
import { ClosedError } from '../common/errors.js';
import { onAbort } from '../common/runtime/abort.js';
import { type Deferred, deferred } from '../common/runtime/promises.js';
import { realTimer, realUptime } from '../common/runtime/time.js';
import type { PublishResult } from '../types/queue.js';
import type { Queue } from './queues.js';
import type { Aborts } from './run.js';

/** How often a shutdown looks whether each answer can still come. Many requests share a look a millisecond. */
const LOOK_MS = 25;

interface Waiting {
  readonly queue: string;
  readonly reject: (error: unknown) => void;
  /** Once the message is stored. */
  id?: string;
  cancelLook?: () => void;
}

/** The `request` calls that wait for an answer. A shutdown waits with them, and ends those that would get none. */
export class Requests {
  private readonly waiting = new Set<Waiting>();
  private allEnded: Deferred<void> | undefined;
  /** The real uptime by which a message must start. Set when the shutdown begins. */
  private startBy: number | undefined;

  constructor(
    private readonly host: Host,
    private readonly storage: Storage,
    private readonly aborts: Aborts,
  ) {}

  /** Resolves once none waits. Undefined if none does now. */
  get ended(): Promise<void> | undefined {
    return this.waiting.size > 0 ? (this.allEnded ??= deferred()).promise : undefined;
  }

  assertAccepting(): void {
    if (this.host.phase < Phase.Finishing) return;
    throw this.cutShort('The application is closing, so no handler would answer. Use publish() instead.');
  }

  ask(
    { name: queue, backend }: Queue,
    draft: Draft,
    onStored?: (result: PublishResult) => void,
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const after = (settle: typeof reject) => (value: unknown) => {
        stopListening?.();
        this.delete(request);
        settle(value);
      };
      const reply = { resolve: after(resolve), reject: after(reject) };
      const request: Waiting = { queue, reject: reply.reject };
      backend.publish({ ...draft, reply }).then((result) => {
        request.id = result.id;
        onStored?.(result);
      }, reply.reject);
      const stopListening = draft.signal && onAbort(draft.signal, reply.reject);
      this.waiting.add(request);
      if (this.startBy !== undefined) this.lookLater(request, false);
    });
  }

  /** From now on, fails each request whose message will not start by that real uptime. */
  expireAt(startBy: number): void {
    this.startBy = startBy;
    for (const request of this.waiting) this.lookLater(request, false);
  }

  failAll(): void {
    for (const request of this.waiting) this.fail(request);
  }

  /** It takes two bad looks in a row, since at the first the answer may be on its way. */
  private lookLater(request: Waiting, doubted: boolean): void {
    const { clock } = this.host;
    const before = clock.uptime();
    const look = async (): Promise<void> => {
      const waitMs = await this.storage.startsInMs(request.queue, request.id).catch(() => Infinity);
      if (!this.waiting.has(request)) return;
      // A test's clock stands still, and then no wait ends.
      const leftMs = clock.uptime() === before ? 0 : this.startBy! - realUptime();
      const hopeless = waitMs > 0 && waitMs >= leftMs;
      if (hopeless && doubted) this.fail(request);
      else this.lookLater(request, hopeless);
    };
    request.cancelLook = realTimer(Math.max(LOOK_MS, this.waiting.size), () => void look());
  }

  private fail({ reject }: Waiting): void {
    reject(this.cutShort('The application closed before the message was handled.'));
  }

  private cutShort(message: string): ClosedError {
    this.aborts.requestCutShortAt = realUptime();
    return new ClosedError(message);
  }

  private delete(request: Waiting): void {
    request.cancelLook?.();
    this.waiting.delete(request);
    if (this.waiting.size > 0) return;
    this.allEnded?.resolve();
    this.allEnded = undefined;
  }
}
