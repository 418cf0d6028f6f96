import { describeError, show } from '../../common/describe.js';
import { ClosedError } from '../../common/errors.js';
import type { Runner, Slot } from '../backend.js';
import { crashedError } from '../refusals.js';
import { type Shift, Shifts } from '../shifts.js';
import { type Dependent, RETRY_MS } from './committer.js';
import { type Entry, Place } from './entry.js';
import { LocalLease, type QueueState, withNotes } from './local-lease.js';
import { Quarantine } from './quarantine.js';
import type { Throttle } from './throttle.js';

/** A handler call that holds a slot. It starts once the marks that say so are stored. */
class Launch implements Dependent, Slot {
  constructor(
    private readonly dispatcher: Dispatcher,
    readonly shift: Shift,
    readonly leases: LocalLease[],
    readonly alone: boolean,
    readonly countStarts: ((started: number) => void) | undefined,
  ) {}

  committed(): void {
    // Any of them may have been cancelled, or returned at shutdown, while the write was under way.
    const leases = this.leases.every(isRunning) ? this.leases : this.leases.filter(isRunning);
    this.countStarts?.(leases.length);
    if (leases.length === 0) this.free();
    else this.shift.runner.run(leases, this);
  }

  failed(): void {
    this.countStarts?.(0);
    for (const lease of this.leases) if (isRunning(lease)) this.dispatcher.putBack(lease.entry);
    this.free();
  }

  free(): void {
    this.dispatcher.free(this);
  }
}

function isRunning(lease: LocalLease): boolean {
  return lease.entry.place === Place.Running;
}

/** Fills a queue's free slots with ready messages. */
export class Dispatcher {
  /** Above zero, nothing is picked. */
  suspended = 0;
  private readonly shifts = new Shifts();
  private unreadable = false;

  constructor(
    private readonly queue: QueueState,
    private readonly throttle: Throttle,
  ) {}

  /** Whether a consumer has started. */
  get active(): boolean {
    return this.shifts.current !== undefined && this.queue.ledger.host.handling;
  }

  consume(runner: Runner): () => Promise<void> {
    return this.shifts.begin(runner, this.queue.wake);
  }

  fill(): void {
    const { backlog, ledger } = this.queue;
    try {
      const paused = this.suspended > 0 || backlog.shelves.size(Place.Pause) > 0;
      if (this.active && !paused && !this.fillAlone()) this.fillReady();
      this.unreadable = false;
    } catch (error) {
      const what = `Queue ${show(backlog.name)} cannot read its next message, and will keep trying`;
      if (!this.unreadable) ledger.host.reporter.fault(what, error, { queue: backlog.name });
      this.unreadable = true;
      this.throttle.holdFor(RETRY_MS);
    }
    this.throttle.rest();
  }

  free(launch: Launch): void {
    const { backlog, ledger, wake } = this.queue;
    for (const lease of launch.leases) backlog.release(lease.entry);
    if (launch.alone) ledger.quarantine.release();
    ledger.slots--;
    this.shifts.free(launch.shift);
    wake();
  }

  /** Returns a running message to the queue at no cost in attempts. */
  putBack(entry: Entry): void {
    this.queue.backlog.requeue(entry);
  }

  /** Shutdown has run out of time: aborts the handlers, and stops waiting for them. */
  abortAll(): void {
    for (const entry of this.queue.backlog.shelves.page([Place.Running], 0, Infinity)) {
      if (entry.place !== Place.Running) continue;
      this.putBack(entry);
      entry.custody?.handler?.abort(new ClosedError('The application is closing.'));
    }
    this.shifts.abandon();
  }

  private fillReady(): void {
    const { backlog, settings } = this.queue;
    for (;;) {
      // Asked even with no slot free, so that a batch's wait runs from its first message.
      const count = this.throttle.allowance(backlog.shelves.size(Place.Ready));
      if (count === 0 || this.shifts.slots >= settings.concurrency) return;
      this.pick(Place.Ready, count);
    }
  }

  /** Deals with messages that a crash interrupted. Tells whether all others must wait for one of them. */
  private fillAlone(): boolean {
    const { backlog, ledger, settings, wake } = this.queue;
    if (ledger.quarantine.isHeldBy(wake)) return true;
    for (let entry; (entry = backlog.shelves.first(Place.Interrupted));) {
      const verdict = Quarantine.verdict(entry.plan.crashes, settings.maxCrashes);
      if (verdict === 'free') backlog.shelves.move(entry, Place.Ready);
      else if (verdict === 'dead') this.condemn(entry);
      // What follows a suspect may be as deadly, and would condemn the one that another queue is running.
      // But that one may be waiting for an answer from this queue, or for room in it.
      else if (!ledger.quarantine.isFree(wake))
        return !backlog.replies.awaited && settings.maxSize === Infinity;
      else {
        if (this.shifts.slots === 0 && this.throttle.allowance(1, true) > 0) this.pick(Place.Interrupted, 1);
        return true;
      }
    }
    return false;
  }

  private pick(from: Place, count: number): void {
    const { backlog } = this.queue;
    let leases: LocalLease[] = [];
    try {
      for (let entry; leases.length < count && (entry = backlog.shelves.first(from));) {
        const body = backlog.load(entry);
        if (body === undefined) continue;
        const lease = (entry.custody = new LocalLease(this.queue, entry, body));
        // Pushing to an empty array reserves room for seventeen, and most calls take one message.
        if (leases.length === 0) leases = [lease];
        else leases.push(lease);
        backlog.shelves.move(entry, Place.Running);
        this.queue.ledger.committer.changed(entry);
      }
    } finally {
      if (leases.length > 0) this.launch(leases, from === Place.Interrupted);
    }
  }

  private launch(leases: LocalLease[], alone: boolean): void {
    const { ledger, wake } = this.queue;
    const shift = this.shifts.take();
    ledger.slots++;
    if (alone) ledger.quarantine.take(wake);
    ledger.committer.add(new Launch(this, shift, leases, alone, this.throttle.reserve(leases.length)));
  }

  private condemn(entry: Entry): void {
    const { backlog, ledger } = this.queue;
    const { runner } = this.shifts.current!;
    const body = backlog.load(entry);
    if (body === undefined) return;
    const error = crashedError(entry.plan.crashes);
    const notes = { error: describeError(error), reason: 'crashed' as const };
    backlog.finish(entry, Place.Dead, { error }, withNotes(body, notes));
    const { attempts } = entry.plan;
    ledger.committer.afterStored(() => runner.reportCrashed(`${entry.id}`, attempts, error));
  }
}
