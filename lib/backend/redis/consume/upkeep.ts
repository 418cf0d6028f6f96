import { type Cancel, realTimer, realUptime } from '../../../common/runtime/time.js';
import { finite, toKeyName } from '../protocol.js';
import type { Runs } from '../queue/runs.js';
import type { ByEnd } from '../script/operations.js';
import type { RedisQueueContext } from './lease.js';
import type { Locks } from './locks.js';

const TICK_MS = 1000;
const REST_MS = 5000;
/** The script takes a smaller step for a difference between the instances' clocks. */
const SET_BACK_MS = 2000;

/** What the upkeep needs of a dispatcher. */
interface Consumer {
  readonly consuming: boolean;
  readonly runs: Runs;
  heartbeat(): void;
  look(): void;
}

/**
 * The periodic work for one queue: it renews locks, recovers the jobs of silent instances, removes finished
 * ones whose time is up, and looks for jobs in case a notice was missed. A queue at rest skips most ticks.
 */
export class Upkeep {
  private readonly tickMs: number;
  private readonly restMs: number;
  private restsUntil = 0;
  private wakes = 0;
  /** The clock minus the uptime, which changes when the clock is stepped. */
  private clockOffset = 0;
  private cancelTick: Cancel | undefined;

  constructor(
    private readonly queue: RedisQueueContext,
    private readonly locks: Locks,
    private readonly consumer: Consumer,
  ) {
    this.tickMs = Math.min(TICK_MS, Math.floor(queue.client.leaseMs / 3));
    this.restMs = Math.min(REST_MS, Math.floor(queue.client.leaseMs / 3));
  }

  /** It goes on for as long as there is a consumer, or anything to renew. */
  start(): void {
    this.retain();
    this.wake();
    if (!this.cancelTick) this.tick();
  }

  /** Leaves with the queue what other instances must know of its consumer's settings. */
  retain(): void {
    if (!this.consumer.consuming) return;
    const { deadLetter, maxDead } = this.queue.settings;
    const forParents = { maxDead: finite(maxDead), deadLetter: deadLetter && toKeyName(deadLetter) };
    void this.locks.tryCall({ op: 'retain', keep: this.keep, ...forParents });
  }

  stop(): void {
    this.cancelTick?.();
  }

  /** Something is happening in the queue, so the next tick is not skipped. */
  wake(): void {
    this.wakes++;
    this.restsUntil = 0;
  }

  private get keep(): ByEnd {
    const { keepDeadMs, keepCompletedMs } = this.queue.settings;
    return { dead: finite(keepDeadMs), completed: finite(keepCompletedMs) };
  }

  private tick(): void {
    const { consumer, locks } = this;
    this.cancelTick = undefined;
    if (!consumer.consuming && locks.owned.size + locks.running.size === 0) return;
    this.cancelTick = realTimer(this.tickMs, () => this.tick());
    void locks.renew();
    if (!consumer.consuming) return;
    const stepMs = this.clockStep();
    if (Math.abs(stepMs) <= TICK_MS / 2 && realUptime() < this.restsUntil) return;
    consumer.heartbeat();
    void this.maintain(stepMs < -SET_BACK_MS);
  }

  /** By how much the clock has been set since the last tick. */
  private clockStep(): number {
    const before = this.clockOffset;
    this.clockOffset = this.queue.client.host.clock.now() - realUptime();
    return this.clockOffset - before;
  }

  private async maintain(clockSetBack = false): Promise<void> {
    const { keep, wakes, restMs, tickMs } = this;
    const { cron, settings } = this.queue;
    const { maxDead, maxCompleted } = settings;
    const max = { dead: finite(maxDead), completed: finite(maxCompleted) };
    const times = { restMs, everyMs: tickMs - 1, clockSetBack };
    const restsUntil = realUptime() + restMs - tickMs / 2;
    const found = await this.locks.tryCall({ op: 'upkeep', keep, max, ...times, declares: cron.declares });
    if (!found) return;
    this.restsUntil = found.busy || wakes !== this.wakes ? 0 : restsUntil;
    if (found.ready) this.consumer.look();
    if (found.runDue) this.consumer.runs.fire();
    if (found.misplanned) cron.checkAll();
    if (found.undeclared && this.consumer.consuming) cron.declareIfUnclaimed();
    if (found.more) await this.maintain();
  }
}
