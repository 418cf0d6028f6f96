import { Deque } from '../../../common/collections/deque.js';
import { RESOLVED } from '../../../common/runtime/pacer.js';
import { type Dispatcher, Phase, type Worker } from '../../backend.js';
import { verdict } from '../../crashes.js';
import { closingError } from '../../errors.js';
import { Runs } from '../queue/runs.js';
import { Collected, type Quarantine } from './collected.js';
import { Intake } from './intake.js';
import type { RedisLease, RedisQueueContext } from './lease.js';
import { Locks } from './locks.js';
import { RedisSlots, type Reservation } from './slots.js';
import { Upkeep } from './upkeep.js';

/** The most jobs that one operation takes. */
const TAKE_LIMIT = 100;

interface HandlerCall {
  readonly leases: readonly RedisLease[];
  readonly worker: Worker;
}

/**
 * Fills a queue's free slots with jobs from Redis. It takes none that it has no slot for.
 *
 * While it is `consuming`, every change leads to `fill`, which starts what has been collected and asks the intake
 * for more. Most jobs start as they arrive. Those of a batch that is not full, suspects, and retries whose last
 * handler still runs wait in `collected`. In a pool, slots are reserved before Redis is asked. Once it stops
 * consuming, what has not started goes back, and the upkeep renews the locks of the rest until they end.
 *
 * A death counts against a message only while its handler runs and the application is not closing.
 * At other times the message is excused.
 */
export class RedisDispatcher implements Dispatcher<RedisLease> {
  consuming = false;
  readonly locks: Locks;
  readonly runs: Runs;
  readonly upkeep: Upkeep;
  private readonly intake: Intake;
  private readonly collected: Collected;
  private readonly slots = new RedisSlots();
  /** How many collected messages the other instances have been told of, and do not wait for. */
  private announced = 0;
  private filling = false;
  /** The calls that have a slot, and wait for the event loop to turn because those before them computed. */
  private readonly starting = new Deque<HandlerCall>();
  private awaitsSlice = false;

  constructor(
    private readonly queue: RedisQueueContext,
    private readonly turns: Quarantine,
  ) {
    this.locks = new Locks(queue, (lost) => {
      this.collected.delete(lost);
      this.fillSoon();
    });
    this.collected = new Collected(queue, this.locks, turns, () => this.fillSoon());
    this.intake = new Intake(this.locks, () => this.wake());
    this.runs = new Runs(queue);
    this.upkeep = new Upkeep(queue, this.locks, this);
  }

  /** Whether a handler runs here, or an exchange with Redis may yet start one or emit an event. */
  get busy(): boolean {
    return (
      this.slots.used > 0 ||
      this.intake.asked > 0 ||
      this.runs.firing ||
      this.locks.owned.size > this.collected.size
    );
  }

  get closing(): boolean {
    return this.queue.client.host.phase >= Phase.Draining;
  }

  /** How long until a batch that is not full starts. */
  get waitMs(): number {
    return this.collected.waitMs;
  }

  consume(worker: Worker): () => Promise<void> {
    const stop = this.slots.attach(worker, () => this.update());
    this.slots.wake = () => this.fillSoon();
    return async () => {
      await stop();
      // What a take under way brings is returned only after the first of these.
      await this.queue.client.barrier();
      await this.queue.client.barrier();
    };
  }

  /** Call when the phase, the settings or the worker have changed. */
  update(): void {
    const { phase, up } = this.queue.client.host;
    const wasConsuming = this.consuming;
    this.consuming = this.slots.worker !== undefined && phase === Phase.Running && up;
    if (this.consuming) {
      if (!wasConsuming) this.queue.cron.checkAll();
      if (!wasConsuming) this.locks.storeLimits();
      this.heartbeat();
      this.upkeep.start();
      this.runs.start();
      return this.look();
    }
    this.runs.stop();
    if (wasConsuming) void this.locks.send({ op: 'leave' });
    this.fill();
    if (phase >= Phase.Stopped) this.abortAll();
    else if (phase >= Phase.Draining) void this.locks.excuse([...this.locks.owned], true);
  }

  free(leases: readonly RedisLease[], worker: Worker): void {
    for (const lease of leases) {
      this.locks.running.delete(lease.id);
      this.turns.ended(lease);
      lease.handlerEnded();
    }
    this.slots.free(worker);
    // Redis has refused a take for lack of this slot, perhaps.
    if (this.queue.settings.totalConcurrency) this.intake.wake();
    this.fillSoon();
  }

  /** A job has become ready, or will be. */
  wake(): void {
    this.upkeep.wake();
    this.look();
  }

  /** Asks Redis for jobs as soon as there is a slot for one. */
  look(): void {
    this.intake.wake();
    if (this.consuming) this.fillSoon();
  }

  /** Tells every instance's `idle()` that this queue has a consumer. */
  heartbeat(): void {
    this.runs.fireIfDue();
    const max = this.queue.settings.rateLimit?.max;
    this.announced = this.collected.resting;
    if (this.consuming) void this.locks.tryCall({ op: 'heartbeat', max, collected: this.announced });
  }

  /** Returns what has not started. */
  requeueCollected(): void {
    this.intake.recall();
    while (this.starting.size > 0) this.putBack(this.starting.shift()!);
    for (const lease of this.collected.all) {
      this.collected.delete(lease);
      lease.requeue();
    }
    this.collected.withdraw();
  }

  /** The queue is gone from Redis, and from this instance, which may not hear of its cancelled jobs any more. */
  removed(): void {
    this.upkeep.stop();
    for (const lease of this.locks.owned) this.locks.lose(lease, 'removed');
  }

  /** Handlers that end together are then replaced by one operation. */
  private fillSoon(): void {
    if (this.filling) return;
    this.filling = true;
    void RESOLVED.then(() => {
      this.filling = false;
      this.fill();
    });
  }

  private fill(reservation?: Reservation): void {
    const { collected, intake, slots } = this;
    const wanted = this.consuming && this.startCollected(reservation);
    if (reservation) slots.release(reservation);
    if (wanted && intake.mayFind) this.take();
    slots.doneAsking();
    if (!this.consuming) {
      intake.stop();
      return this.requeueCollected();
    }
    if (collected.size > 0) void this.locks.excuse(collected.all, true);
    if (collected.resting < this.announced) this.heartbeat();
  }

  /** Tells whether more messages could start. */
  private startCollected(reservation: Reservation | undefined): boolean {
    const { collected, slots } = this;
    const { concurrency } = this.queue.settings;
    while (this.consuming && slots.used - (reservation?.slots ?? 0) < concurrency) {
      const next = collected.next(this.intake.more, () => slots.claim(concurrency, reservation));
      if (typeof next === 'string') return next === 'wanted';
      this.start(next);
    }
    collected.withdraw();
    return false;
  }

  private start(leases: readonly RedisLease[]): void {
    const call = { leases, worker: this.slots.worker! };
    for (const lease of leases) this.locks.running.set(lease.id, lease);
    // Redis must know first that a death counts, since the handler may kill the process at once.
    const counts = leases.some((lease) => lease.excused && lease.countsCrash);
    if (!counts && !leases.some(({ job }) => job.uncounted)) return this.runInTurn(call);
    const told = [this.locks.admit(leases), this.locks.excuse(counts ? leases : [], false)];
    void Promise.all(told).then(() => this.runInTurn(call));
  }

  private runInTurn(call: HandlerCall): void {
    this.starting.push(call);
    if (!this.awaitsSlice) this.runStarting();
  }

  private readonly runStarting = (): void => {
    this.awaitsSlice = false;
    while (this.starting.size > 0) {
      const slice = this.queue.client.host.pacer.check(this);
      if (slice) {
        this.awaitsSlice = true;
        return void slice.then(this.runStarting);
      }
      this.run(this.starting.shift()!);
    }
  };

  private run(call: HandlerCall): void {
    const { leases, worker } = call;
    const live = leases.filter((lease) => !lease.ended);
    if (live.length === 0 || !this.consuming || worker !== this.slots.worker) return this.putBack(call);
    for (const lease of leases) {
      if (lease.ended) this.locks.running.delete(lease.id);
      else lease.handling = true;
    }
    worker.run(live, this);
  }

  private putBack({ leases, worker }: HandlerCall): void {
    for (const lease of leases) if (!lease.ended) lease.requeue();
    this.free(leases, worker);
  }

  private take(): void {
    const { collected, intake, slots } = this;
    const { concurrency, batch } = this.queue.settings;
    const size = batch?.size ?? 1;
    const reservation = slots.worker!.pool && slots.reserve(concurrency, TAKE_LIMIT / size);
    const count = reservation
      ? reservation.slots * size - (collected.startableCount % size)
      : Math.min(TAKE_LIMIT, (concurrency - slots.used) * size - collected.startableCount - intake.asked);
    if (count <= 0) return;
    void intake.take(count, collected.mayWait, (leases) => {
      if (leases.length > 0) this.upkeep.wake();
      for (const lease of leases) this.collect(lease);
      this.fill(reservation);
    });
  }

  private collect(lease: RedisLease): void {
    const crashes = Number(lease.job.stc ?? 0);
    const found = this.consuming ? verdict(crashes, this.queue.settings.maxCrashes) : 'free';
    if (found === 'dead') return this.slots.worker!.condemn(lease, crashes);
    this.collected.add(lease, found === 'suspect');
  }

  /** Shutdown has run out of time: returns the messages, aborts their handlers, and stops waiting for them. */
  private abortAll(): void {
    this.upkeep.stop();
    for (const lease of this.locks.owned) {
      if (lease.settling) continue;
      lease.requeue();
      lease.abort(closingError());
    }
    this.slots.abandon();
  }
}
