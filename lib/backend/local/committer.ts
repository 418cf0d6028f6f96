import { inCleanContext } from '../../common/runtime/context.js';
import { RESOLVED } from '../../common/runtime/pacer.js';
import { type Cancel, realTimer, realUptime } from '../../common/runtime/time.js';
import type { Host } from '../backend.js';
import { Entry, PLAIN } from './entry.js';
import type { MessageLog } from './message-log.js';

export const RETRY_MS = 250;
/** How long the ticks of one commit may spend on slow work. */
const TICK_MS = 4;

/** More changes than this are too many to try again for each publish, or to fit on a full disk at once. */
const SLICE = 2000;

/** A queue, which does all its scheduling at the start of a commit. */
export interface Tickable {
  awake: boolean;
  tick(): void;
}

/** Something that waits on a commit: a publisher, or a dispatcher with handlers to start. */
export interface CommitListener {
  committed(): void;
  failed(error: unknown): void;
}

/** What one commit writes, and who waits for it. */
class Commit {
  readonly changes: Entry[] = [];
  readonly listeners: CommitListener[] = [];
  /** Unlike listeners, these outlast a failed write and wait for the next. */
  readonly callbacks: (() => void)[] = [];
  atomic = false;
  /** It holds a publish, which a full disk refuses rather than spend its reserve on. */
  refusable = false;
}

/** The removal of an id that no entry has: a write that changes nothing. */
class Probe extends Entry {
  wanted = true;

  constructor() {
    super(0, '', 0, PLAIN, undefined);
  }

  override get needsRecord(): boolean {
    return this.wanted;
  }
}

/** A caller's promise, and how to take back what it asked for. */
class Caller<T> implements CommitListener {
  constructor(
    private readonly resolve: (value: T) => void,
    private readonly reject: (error: unknown) => void,
    private readonly value: T,
    private readonly undo: ((value: T) => void) | undefined,
  ) {}

  committed(): void {
    this.resolve(this.value);
  }

  failed(error: unknown): void {
    this.undo?.(this.value);
    this.reject(error);
  }
}

/**
 * Group commit. State changes in memory at once. Then, from a microtask, the queues pick what to start,
 * one write stores every changed entry, and only after it do publishers resume and handlers run.
 *
 * It is idle, busy or failing. While it is busy, a commit is scheduled or being written, and all that
 * happens meanwhile gathers in the `open` commit, which follows straight on. Without a log, or without a sync
 * to wait for, a commit runs from its ticks to its listeners in one go. When a write fails, the listeners take
 * back what they asked for, such as a publish or a start. The other changes stay in memory, and are written
 * again at the next change or after `RETRY_MS`, until a write succeeds.
 */
export class Committer {
  /** A commit is scheduled or under way. */
  busy = false;
  /** A write failed, and changes are waiting for the disk to recover. */
  failing = false;
  /** Counts the commits, so that what all queues share can act once in each. */
  commits = 0;
  /** What has been reported, until a write succeeds with room to spare. */
  private outage: unknown;
  private lastToStart = 0;
  private ticksEndAt: number | undefined;
  private open = new Commit();
  private awake: Tickable[] = [];
  private again = false;
  private closed = false;
  private cancelRetry: Cancel | undefined;

  constructor(
    private readonly host: Host,
    private readonly log: MessageLog | undefined,
    private readonly nextId: () => number,
    /** Called when a commit ends and no other is due. */
    private readonly onIdle: () => void,
  ) {}

  /** Whether the disk has room for more handlers' outcomes. */
  get mayStart(): boolean {
    return this.log === undefined || this.log.room.mayStart();
  }

  /** Refuses a publish that would only fail, and take the rest of its commit with it. */
  assertRoom(): void {
    const room = this.log?.room;
    if (room?.shortage && !room.refill()) throw room.shortage;
    if (this.failing && this.open.changes.length > SLICE) throw this.outage;
  }

  /** Whether a tick may go on with slow work. If not, it wakes its queue for the next commit. */
  hasTime(): boolean {
    const now = realUptime();
    return now < (this.ticksEndAt ??= now + TICK_MS);
  }

  /** What a handler must wait for before it starts. A commit has had its turn, which covers its first. */
  paceStart(owner: object): Promise<void> | undefined {
    if (this.lastToStart === this.commits) return this.host.pacer.check(owner);
    this.lastToStart = this.commits;
    return undefined;
  }

  wake(queue: Tickable): void {
    if (!queue.awake) {
      queue.awake = true;
      this.awake.push(queue);
    }
    this.schedule();
  }

  changed(entry: Entry): void {
    if (this.log === undefined || entry.dirty) return;
    entry.dirty = true;
    this.open.changes.push(entry);
    this.schedule();
  }

  /** What is changed now will survive a crash whole or not at all. */
  makeAtomic(): void {
    this.open.atomic = true;
  }

  listen(listener: CommitListener): void {
    this.open.listeners.push(listener);
    this.schedule();
  }

  /** Resolves with `value` once all changes so far are stored. If that fails, calls `undo` and rejects. */
  stored<T>(value: T, undo?: (value: T) => void): Promise<T> {
    if (undo) this.open.refusable = true;
    return new Promise((resolve, reject) => this.listen(new Caller(resolve, reject, value, undo)));
  }

  afterStored(callback: () => void): void {
    this.open.callbacks.push(callback);
    this.schedule();
  }

  /** Resolves if a write succeeds now. */
  async probe(): Promise<void> {
    this.assertRoom();
    const probe = new Probe();
    this.changed(probe);
    return this.stored(undefined, () => (probe.wanted = false));
  }

  /** Makes a last try at what is not stored, and commits nothing afterwards. */
  async close(): Promise<void> {
    await this.stored(undefined).catch(() => {});
    this.closed = true;
    this.cancelRetry?.();
  }

  private schedule(): void {
    if (this.busy) {
      this.again = true;
    } else if (!this.closed) {
      this.busy = true;
      void (this.host.pacer.check() ?? RESOLVED).then(this.begin);
    }
  }

  /** A commit serves everyone, so it leaves the async context of whoever asked for it first. */
  private readonly begin = (): void => inCleanContext(this.run);

  private readonly run = (): void => {
    const queues = this.awake;
    this.awake = [];
    this.commits++;
    this.ticksEndAt = undefined;
    for (const queue of queues) {
      queue.awake = false;
      queue.tick();
    }
    const log = this.open.changes.length > 0 || this.log?.dirty ? this.log : undefined;
    const preparing = log?.prepare(this.nextId());
    if (preparing) return void preparing.then(this.run, (error) => this.fail(new Commit(), error));

    const commit = this.takeCommit();
    this.again = this.awake.length > 0 || this.open.changes.length > 0;
    for (const entry of commit.changes) entry.dirty = false;
    let writing: Promise<void> | undefined;
    try {
      writing = log?.write(commit.changes, commit.atomic, commit.refusable);
    } catch (error) {
      return this.fail(commit, error);
    }
    if (writing === undefined) return this.succeed(commit);
    writing.then(
      () => this.succeed(commit),
      (error) => this.fail(commit, error),
    );
  };

  /** On a full disk a long purge is stored in slices, each of which lets compaction make room for the next. */
  private takeCommit(): Commit {
    const { open } = this;
    const next = new Commit();
    if (!this.log?.room.shortage || open.changes.length <= SLICE || open.atomic || open.refusable) {
      this.open = next;
      return open;
    }
    next.changes.push(...open.changes.splice(0, SLICE));
    return next;
  }

  private succeed(commit: Commit): void {
    const shortage = this.log?.room.shortage;
    if (shortage) this.report(shortage);
    else if (commit.changes.length > 0) this.outage = undefined;
    if (this.failing) {
      this.failing = false;
      this.cancelRetry?.();
    }
    for (const callback of commit.callbacks) callback();
    for (const listener of commit.listeners) listener.committed();
    // Scheduled only now, so that the next commit comes after the publishers and handlers just resumed.
    this.busy = false;
    if (this.again) this.schedule();
    else this.onIdle();
  }

  /** What was asked for during the write may build on it, so it fails too. Newest is undone first. */
  private fail(written: Commit, error: unknown): void {
    const failed = [written, this.open];
    const next = (this.open = new Commit());
    const changes = failed.flatMap((commit) => commit.changes);
    for (const commit of failed) for (const callback of commit.callbacks) next.callbacks.push(callback);
    for (const entry of changes) entry.dirty = true;
    for (const listener of failed.flatMap((commit) => commit.listeners).reverse()) listener.failed(error);

    for (const entry of changes) entry.dirty = false;
    for (const entry of changes) if (entry.needsRecord) this.changed(entry);
    next.atomic = failed.some((commit) => commit.atomic);

    this.busy = false;
    this.cancelRetry?.();
    this.cancelRetry = realTimer(RETRY_MS, () => this.schedule(), next.changes.length > 0);
    this.failing = true;
    this.report(error);
    this.onIdle();
  }

  private report(error: unknown): void {
    const first = this.outage === undefined;
    this.outage = error;
    if (first) this.host.reporter.fault('Messages are refused or held up until the disk recovers', error);
  }
}
