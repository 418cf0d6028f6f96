import type { Dispatcher, Host, QueueSettings, Worker } from '../backend/backend.js';
import { withLetter } from '../backend/dead-letter.js';
import type { Lease, Outcome } from '../backend/lease.js';
import type { Pool } from '../backend/pool.js';
import { show, showError } from '../common/describe.js';
import { HandlerCrashedError } from '../common/errors.js';
import type { TinyMqEvent } from '../types/events.js';
import { Durations } from './durations.js';
import { Message } from './message.js';
import { outcomeOfFailure, Refusal } from './retry.js';
import { type Aborts, Run } from './run.js';

const MAX_LOGGED_HOLDS = 1000;

/** A handler, and the name that logs give it. */
export interface Handler {
  readonly label: string;
  readonly call: (argument: never) => unknown;
}

/** Runs one queue's handler for any backend, settles each attempt, and tells the application. */
export class QueueWorker implements Worker {
  readonly queue: string;
  readonly label: string;
  readonly handler: (argument: unknown) => unknown;
  readonly durations = new Durations(this.host);
  /** How many of its runs hold a slot. */
  running = 0;
  /**
   * The groups, and with `undefined` the queue, whose hold has been logged and of which nothing has started since.
   * Handlers that ran meanwhile only join that hold.
   */
  private readonly holding = new Set<string | undefined>();
  private readonly reporter = this.host.reporter;
  private gaveBack = false;

  constructor(
    /** The queue's declaration, which all its workers share. */
    readonly declared: { readonly name: string; readonly settings: QueueSettings },
    handler: Handler,
    readonly pool: Pool | undefined,
    readonly aborts: Aborts,
    readonly host: Host,
    /** What must be stored before an outcome or a step may be. */
    readonly barrier: () => Promise<void> | undefined,
  ) {
    this.queue = declared.name;
    this.label = handler.label;
    this.handler = handler.call as (argument: unknown) => unknown;
  }

  get settings(): QueueSettings {
    return this.declared.settings;
  }

  /** The messages behind one that was given back may fail alike, so they wait for the next start if they can. */
  drains(lastChance: boolean): boolean {
    return (lastChance || !this.gaveBack) && this.durations.fit(lastChance);
  }

  run(leases: readonly Lease[], dispatcher: Dispatcher): void {
    if (this.holding.size > 0)
      for (const scope of [undefined, ...leases.map(({ group }) => group)]) this.holding.delete(scope);
    new Run(this, leases, dispatcher).start();
  }

  complete(lease: Lease, result: unknown): void {
    this.settle(lease, { type: 'completed', result });
  }

  fail(lease: Lease, thrown: unknown): void {
    const { queue, reporter } = this;
    const outcome = outcomeOfFailure(thrown, lease, this.settings, (fault) =>
      reporter.fault(`The backoff function of queue ${show(queue)} failed`, fault, { queue }),
    );
    const failed = `${this.label} failed attempt ${lease.attempt} of ${this.describe(lease)}`;
    if (outcome.type === 'dead') {
      reporter.logError(`${failed}, which is now dead`, outcome.error);
    } else {
      const { error, delayMs, costsAttempt, wholeQueue, wholeGroup } = outcome;
      if (wholeQueue || wholeGroup) this.logHold(wholeQueue ? undefined : lease.group, delayMs);
      if (costsAttempt) reporter.warn(`${failed}; retrying in ${delayMs} ms: ${showError(error)}`);
    }
    this.settle(lease, outcome);
  }

  /** For a failure that the shutdown caused. */
  giveBack(lease: Lease, thrown: unknown): void {
    const error = Refusal.is(thrown) ? thrown.error : thrown;
    this.gaveBack = true;
    this.reporter.inform(
      `${this.label} returns ${this.describe(lease)} because of the shutdown: ${showError(error)}`,
    );
    this.settle(lease, { type: 'retrying', error, delayMs: 0, costsAttempt: false, givenBack: true });
  }

  condemn(lease: Lease, crashes: number): void {
    const error = new HandlerCrashedError(
      `The process died ${crashes} times while handling this message. Find out why, then call retryDead(). ` +
        'Without app.enableShutdownHooks(), Ctrl-C and a restart under --watch count as deaths.',
    );
    this.reporter.logError(
      `${this.label} was interrupted in ${this.describe(lease)}, which is now dead`,
      error,
    );
    this.settle(lease, { type: 'dead', error, reason: 'crashed' });
  }

  warnStillRunning(lease: Lease): void {
    const { abandonMs } = this.settings;
    const until =
      abandonMs === Infinity
        ? 'it settles, since the queue has no abandonMs'
        : `abandonMs (${abandonMs}) has passed`;
    this.reporter.warn(
      `${this.label} is still running ${this.describe(lease)} after its signal aborted, ` +
        `and keeps its slot until ${until}. Pass message.signal on to what it awaits.`,
    );
  }

  warnAbandoned(lease: Lease): void {
    this.reporter.warn(
      `${this.label} has not settled ${this.describe(lease)} within abandonMs of its abort, ` +
        'and loses its slot. It may still be running.',
    );
  }

  private logHold(group: string | undefined, delayMs: number): void {
    if (this.holding.has(group)) return;
    // A group may never start here again.
    if (this.holding.size >= MAX_LOGGED_HOLDS) this.holding.clear();
    this.holding.add(group);
    const what = `${group === undefined ? '' : `group ${show(group)} of `}queue ${show(this.queue)}`;
    this.reporter.inform(`${this.label} holds ${what} back for ${delayMs} ms.`);
  }

  /** Every attempt ends here, on every backend, unless its message is taken away from it. */
  private settle(lease: Lease, outcome: Outcome): void {
    lease.ended = true;
    if (outcome.type === 'dead' && this.settings.deadLetter !== undefined)
      outcome = withLetter(outcome, this.queue, this.settings.deadLetter, lease);
    const told = outcome.type !== 'completed' || this.reporter.events.observed;
    lease.settle(outcome, told ? this.emit.bind(this, lease, outcome) : undefined);
  }

  private emit(lease: Lease, outcome: Outcome): void {
    if (!this.reporter.events.observed) return;
    const event = { queue: this.queue, id: lease.id, attempt: lease.attempt, ...detailsOf(outcome) };
    const value = lease.message ?? new Message(this.queue, this.settings.attempts, lease, dataOf(lease));
    this.reporter.events.next(Object.defineProperty(event, 'message', { value }) as TinyMqEvent);
  }

  private describe({ id }: Lease): string {
    return `message ${id} of queue ${show(this.queue)}`;
  }
}

function detailsOf(outcome: Outcome): object {
  const { type } = outcome;
  if (type === 'completed') return { type, result: outcome.result };
  const { error } = outcome;
  return type === 'dead'
    ? { type, error, reason: outcome.reason }
    : { type, error, delayMs: outcome.delayMs };
}

/** An unreadable payload may be the very thing that the event tells of. */
function dataOf(lease: Lease): unknown {
  try {
    return lease.unpack();
  } catch {
    return undefined;
  }
}
