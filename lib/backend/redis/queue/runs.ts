import { planRun } from '../../../common/cron.js';
import { show } from '../../../common/describe.js';
import { Alarm } from '../../../common/runtime/alarm.js';
import type { QueueSettings } from '../../backend.js';
import { finite, fromKeyName, items } from '../protocol.js';
import type { DueRun, PlannedRun } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';

/** Fires a queue's schedules while this instance consumes it. Every consumer tries, and Redis lets the first. */
export class Runs {
  firing = false;
  private started = false;
  private again = false;
  /** What Redis last said is due. It stays here only while the queue is full. */
  private due: DueRun[] = [];
  private readonly nextRun = new Alarm(
    (time, ring) => this.queue.client.host.clock.at(time, ring, false),
    () => this.fire(),
  );

  constructor(private readonly queue: QueueClient & { readonly settings: QueueSettings }) {}

  start(): void {
    this.started = true;
    this.fire();
  }

  stop(): void {
    this.started = false;
    this.nextRun.set(Infinity);
  }

  /** A schedule is to run at that time. */
  planned(time: number): void {
    if (this.started && time < this.nextRun.time) this.nextRun.set(time);
  }

  /** For a caller that cannot wait for the timer to notice a clock that has jumped. */
  fireIfDue(): void {
    if (this.nextRun.time <= this.queue.client.host.clock.now()) this.fire();
  }

  roomFreed(): void {
    if (this.due.length > 0) this.fire();
  }

  fire(): void {
    this.again = true;
    if (this.firing || !this.started) return;
    this.firing = true;
    void this.fireAll();
  }

  /** After a failure, the upkeep finds what is still due. */
  private async fireAll(): Promise<void> {
    const { queue } = this;
    try {
      while (this.again && this.started) {
        this.again = false;
        this.nextRun.set(Infinity);
        const runs = await this.planDue();
        const unplanned = this.due.length - runs.length;
        const { due, full, nextAt } = await queue.call({
          op: 'fire',
          runs,
          maxSize: finite(queue.settings.maxSize),
        });
        this.due = items(due);
        if (nextAt) this.planned(Number(nextAt));
        if (!full && this.due.length > unplanned) this.again = true;
      }
    } catch (error) {
      queue.report(`Could not fire the schedules of queue ${show(queue.name)}`, error);
    } finally {
      this.firing = false;
    }
  }

  /** Gives each due run the time of the one after it, however many were missed. That can take a millisecond. */
  private async planDue(): Promise<PlannedRun[]> {
    const { queue } = this;
    const { clock, pacer } = queue.client.host;
    const runs: PlannedRun[] = [];
    for (const run of this.due) {
      try {
        runs.push({ ...run, nextAt: planRun(run.cron, run.timezone, clock.now(), 0, Number(run.plannedAt)) });
      } catch (error) {
        queue.report(
          `Schedule ${show(fromKeyName(run.name))} of queue ${show(queue.name)} could not fire`,
          error,
        );
      }
      for (let pause; (pause = pacer.check());) await pause;
    }
    return runs;
  }
}
