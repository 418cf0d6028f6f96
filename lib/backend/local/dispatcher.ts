import { show } from '../../common/describe.js';
import { type Dispatcher, Phase, type Worker } from '../backend.js';
import { verdict } from '../crashes.js';
import { closingError } from '../errors.js';
import { Slots } from '../slots.js';
import { type CommitListener, RETRY_MS } from './committer.js';
import { type Entry, State } from './entry.js';
import { LocalLease, type Start } from './local-lease.js';
import type { LocalQueue } from './local-queue.js';

function isLive(lease: LocalLease): boolean {
  return !lease.ended;
}

/**
 * Fills a queue's free slots, in two steps around each commit. `fill` picks: it marks messages as running and
 * takes slots for them. If the write succeeds, `committed` hands them to the worker; if not, `failed` puts them
 * back. So no handler runs before the log can count a crash against its message. Handlers that compute
 * for long start over several turns of the event loop, and those that a pause or a shutdown overtakes go back.
 *
 * After a crash, `fill` first goes through the interrupted messages. Each becomes ready again, is condemned, or
 * is a suspect, which waits for its turn to run alone. Ready messages follow only when no suspect is left.
 * While the queue is paused, held or not consumed, nothing is picked.
 */
export class LocalDispatcher implements Dispatcher<LocalLease>, CommitListener {
  readonly slots = new Slots();
  /** The messages of each handler call that waits for the commit. */
  private picked: LocalLease[][] = [];
  /** Those of each that is past the commit, and waits for the pacer. */
  private paced: LocalLease[][] | undefined;
  private start: Start | undefined;
  private unreadable = false;

  constructor(private readonly queue: LocalQueue) {}

  /** Whether a consumer has started, and a shutdown still has time for it. */
  get consuming(): boolean {
    const { worker } = this.slots;
    const { host, store } = this.queue;
    if (worker === undefined || !host.handling || !host.up) return false;
    return host.phase < Phase.Draining || worker.drains(!store.durable);
  }

  /** In memory, what goes back is lost, so steps go on for the whole of the drain. */
  get closing(): boolean {
    const { host, store } = this.queue;
    return host.phase > Phase.Draining || (host.phase === Phase.Draining && store.durable && !this.consuming);
  }

  /** If the queue's pool has none, this also takes a place in its line. */
  private askForSlot(): boolean {
    if (!this.queue.store.committer.mayStart) return !this.queue.throttle.waitFor(RETRY_MS);
    return this.slots.hasRoom(this.queue.settings.concurrency);
  }

  fill(paused: boolean): void {
    const { name, host, settings, throttle, quarantine, rates } = this.queue;
    const running = this.consuming && !paused;
    if (running && this.slots.used < settings.concurrency) throttle.unpark();
    try {
      if (!running) quarantine.withdraw(this.queue);
      else if (this.fillInterrupted()) this.fillReady();
      this.unreadable = false;
    } catch (error) {
      const what = `Queue ${show(name)} cannot read its next message, and will keep trying`;
      if (!this.unreadable) host.reporter.fault(what, error, { queue: name });
      this.unreadable = true;
      quarantine.withdraw(this.queue);
      throttle.waitFor(RETRY_MS);
    }
    this.start = undefined;
    this.slots.doneAsking();
    rates.save();
    throttle.setAlarm(running && this.slots.used < settings.concurrency);
  }

  committed(): void {
    if (this.paced) this.paced = this.paced.concat(this.takePicked());
    else this.runAll(this.takePicked());
  }

  failed(): void {
    for (const leases of this.takePicked()) this.putBack(leases);
  }

  free(leases: readonly LocalLease[], worker: Worker): void {
    for (const { entry } of leases) this.release(entry);
    this.slots.free(worker);
    this.queue.wake();
  }

  /** Shutdown has begun. A supervisor may not wait for its end, which is no fault of what runs now. */
  excuseAll(): void {
    const { backlog } = this.queue;
    for (const entry of backlog.lists.all(State.Running)) backlog.excuse(entry);
  }

  /** Shutdown has run out of time: returns the messages, aborts their handlers, and stops waiting for them. */
  abortAll(): void {
    const { backlog } = this.queue;
    for (const entry of backlog.lists.all(State.Running)) {
      if (entry.state !== State.Running) continue;
      backlog.requeue(entry);
      entry.lease!.abort(closingError());
    }
    this.slots.abandon();
  }

  private takePicked(): LocalLease[][] {
    const { picked } = this;
    this.picked = [];
    return picked;
  }

  private runAll(calls: LocalLease[][]): void {
    const { pauses, store } = this.queue;
    const open = this.consuming && !pauses.stopped;
    this.paced = undefined;
    for (let i = 0; i < calls.length; i++) {
      if (!open || calls[i][0].worker !== this.slots.worker || calls[i].some(this.isStopped)) {
        this.putBack(calls[i]);
        continue;
      }
      const slice = store.committer.paceStart(this);
      if (slice) {
        this.paced = calls.slice(i);
        return void slice.then(() => this.runAll(this.paced!));
      }
      this.run(calls[i]);
    }
  }

  private readonly isStopped = ({ group }: LocalLease): boolean =>
    group !== undefined && this.queue.groupSettings.isStopped(group);

  private run(picked: LocalLease[]): void {
    const { watchers, rates } = this.queue;
    // Any of them may have been cancelled since they were picked.
    const leases = picked.every(isLive) ? picked : picked.filter(isLive);
    for (const { entry, ended } of picked) rates.unreserve(entry, !ended);
    if (leases !== picked) for (const { entry, ended } of picked) if (ended) this.release(entry);
    if (watchers.any) for (const { entry } of leases) watchers.changed(entry);
    if (leases.length === 0) this.free(leases, picked[0].worker);
    else picked[0].worker.run(leases, this);
  }

  private putBack(leases: LocalLease[]): void {
    for (const { entry } of leases) this.queue.rates.unreserve(entry, false);
    for (const { entry } of leases.filter(isLive)) this.queue.backlog.requeue(entry);
    this.free(leases, leases[0].worker);
  }

  private release(entry: Entry): void {
    this.queue.quarantine.ended(entry);
    this.queue.backlog.release(entry);
  }

  /** Starts the suspects whose turn it is. Tells whether none is left, so that ready messages may follow. */
  private fillInterrupted(): boolean {
    const { queue } = this;
    const { quarantine, throttle } = queue;
    let suspect: Entry | undefined;
    while ((suspect = this.nextSuspect()) && this.askForSlot() && throttle.allowance(true) > 0) {
      if (throttle.waitFor(quarantine.waitForTurn(queue, suspect))) return false;
      if (!queue.backlog.load(suspect)) continue;
      this.pick(State.Interrupted, 1);
      quarantine.started(queue, suspect);
    }
    quarantine.withdraw(queue);
    return suspect === undefined;
  }

  /** Deals with the interrupted messages up to the first suspect. */
  private nextSuspect(): Entry | undefined {
    const { backlog, settings } = this.queue;
    for (let entry; (entry = backlog.lists.first(State.Interrupted));) {
      const found = verdict(entry.attributes.crashes, settings.maxCrashes);
      if (found === 'suspect') return entry;
      if (found === 'free') backlog.lists.move(entry, State.Ready);
      else this.condemn(entry);
    }
    return undefined;
  }

  private fillReady(): void {
    const { queue } = this;
    const { quarantine, throttle } = queue;
    while (queue.backlog.lists.size(State.Ready) > 0 && this.askForSlot()) {
      const count = throttle.allowance(false);
      if (count === 0 || throttle.waitFor(quarantine.waitForOthers(queue))) return;
      this.pick(State.Ready, count);
    }
  }

  /** Gives up to `count` messages a slot together. */
  private pick(from: State, count: number): void {
    const { backlog, host, settings, store } = this.queue;
    const start = (this.start ??= { worker: this.slots.worker!, at: host.clock.now() });
    let leases: LocalLease[] = [];
    try {
      for (let entry; leases.length < count && (entry = backlog.lists.first(from));) {
        const body = backlog.load(entry);
        if (body === undefined) continue;
        const lease = new LocalLease(this.queue, entry, body, start);
        const finishedSteps = backlog.steps.results(entry);
        if (finishedSteps) lease.finishedSteps = finishedSteps;
        // What starts during the drain counts, or a script that boots and closes at once would die for ever.
        // But there one death alone is no proof.
        lease.countsCrash = host.phase < Phase.Draining || settings.maxCrashes > 1;
        this.queue.rates.reserve(entry);
        backlog.start(entry, lease);
        // Pushing to an empty array reserves room for seventeen, and most calls take one message.
        if (leases.length === 0) leases = [lease];
        else leases.push(lease);
        // The next of its group has come to the front, and may have been interrupted too.
        if (from === State.Ready && lease.group !== undefined && this.nextSuspect()) this.queue.wake();
      }
    } finally {
      if (leases.length > 0) {
        this.slots.take();
        if (this.picked.push(leases) === 1) store.committer.listen(this);
      }
    }
  }

  private condemn(entry: Entry): void {
    const worker = this.slots.worker!;
    const body = this.queue.backlog.load(entry);
    if (body)
      worker.condemn(new LocalLease(this.queue, entry, body, { worker, at: 0 }), entry.attributes.crashes);
  }
}
