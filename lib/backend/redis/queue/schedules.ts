import { decode } from '../../../common/codec/codec.js';
import { intervalOf, nextRun, planRun } from '../../../common/cron.js';
import { show } from '../../../common/describe.js';
import type { ScheduleInfo } from '../../../types/queue.js';
import { DECLARED_SCHEDULE, type ScheduleDraft } from '../../backend.js';
import { fromKeyName, items, type Notices, type Schedule, toKeyName } from '../protocol.js';
import type { Plan, QueueOp, QueueOpName } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';

/** One queue's cron schedules. Redis stores their times, and the instances work them out. */
export class RedisSchedules {
  /** What this instance stored and nobody has changed since, by key name. */
  private readonly registered = new Map<string, ScheduleDraft>();
  private declared: ScheduleDraft | undefined;
  private checking = false;

  constructor(private readonly queue: QueueClient) {}

  get declares(): boolean {
    return this.declared !== undefined;
  }

  ended({ name, from }: Notices['scheduleEnded']): void {
    if (from !== this.queue.client.instance) this.registered.delete(name);
  }

  /** The queue is being removed. */
  forget(): void {
    this.registered.clear();
  }

  /** Redis has lost its data. The upkeep brings back the declared schedule. */
  restore(): void {
    this.each(this.registered, ([name, draft]) =>
      this.send({ op: 'schedule', ...this.planOf(name, draft) }),
    ).catch(this.report);
  }

  /** It does not wait out an outage, but is stored after one. */
  declare(draft: ScheduleDraft | undefined): Promise<void> {
    this.declared = draft;
    this.sendDeclared(false);
    return this.queue.client.barrier();
  }

  declareIfUnclaimed(): void {
    this.sendDeclared(true);
  }

  async set(name: string, draft: ScheduleDraft): Promise<void> {
    const plan = this.planOf(toKeyName(name), draft);
    this.registered.set(toKeyName(name), draft);
    const kept = await this.queue.call({ op: 'schedule', ...plan });
    const correction = kept && this.correctionOf(kept);
    if (correction) await this.queue.call(correction);
  }

  delete(name: string): Promise<boolean> {
    this.registered.delete(toKeyName(name));
    return this.queue.call({ op: 'unschedule', name: toKeyName(name) });
  }

  async list(): Promise<ScheduleInfo[]> {
    const stored = await this.readAll(false);
    const infos = stored.map(({ name, cron, timezone, data, nextAt, ranAt }) => {
      const times = { nextAt: Number(nextAt), ...(ranAt && { lastAt: Number(ranAt) }) };
      return { name: fromKeyName(name), cron, timezone, data: decode(data), ...times };
    });
    return infos.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** Corrects the times that were worked out by a wrong clock, or in another time zone. */
  checkAll(): void {
    if (this.checking) return;
    this.checking = true;
    const check = (schedule: Schedule): void => {
      const correction = this.correctionOf(schedule);
      if (correction) this.send(correction);
    };
    this.readAll(true)
      .then((stored) => this.each(stored, check))
      .catch(this.report)
      .finally(() => (this.checking = false));
  }

  private async readAll(checking: boolean): Promise<Schedule[]> {
    // A scan may give one twice.
    const byName = new Map<string, Schedule>();
    let cursor = '0';
    do {
      const op = { op: 'schedules', cursor, checking } as const;
      const answer = await (checking ? this.queue.callWithRetry(op) : this.queue.call(op));
      for (const schedule of items(answer.page)) byName.set(schedule.name, schedule);
      cursor = answer.cursor;
    } while (cursor !== '0');
    return [...byName.values()];
  }

  /** A run that is due stays, since a missed one fires once. */
  private correctionOf(schedule: Schedule): QueueOp<'replan'> | undefined {
    const { name, cron, timezone, nextAt: wrongAt, lastAt } = schedule;
    const now = this.queue.client.host.clock.now();
    if (Number(wrongAt) <= now) return undefined;
    const nextAt = planRun(cron, timezone, now, Number(lastAt ?? 0), Number(wrongAt));
    return nextAt === Number(wrongAt) ? undefined : { op: 'replan', name, wrongAt, nextAt };
  }

  private sendDeclared(ifUnclaimed: boolean): void {
    const { declared } = this;
    const schedule = declared ? this.planOf(DECLARED_SCHEDULE, declared) : { name: DECLARED_SCHEDULE };
    this.send({ ...schedule, op: 'declareSchedule', ifUnclaimed });
  }

  private planOf(name: string, { cron, timezone, payload: data }: ScheduleDraft): Plan {
    const now = this.queue.client.host.clock.now();
    // An interval counts from now, so an instance whose clock is a little behind must not plan a run for now.
    const start = intervalOf(cron) === undefined ? {} : { interval: true, lastAt: now };
    return { name, cron, timezone, data, nextAt: nextRun(cron, timezone, now), ...start };
  }

  private send<Name extends QueueOpName>(op: QueueOp<Name>): void {
    this.queue.callWithRetry(op).catch(this.report);
  }

  /** Working out a time can take a millisecond, so the event loop gets its turns in between. */
  private async each<T>(all: Iterable<T>, act: (item: T) => void): Promise<void> {
    for (const item of all) {
      act(item);
      for (let pause; (pause = this.queue.client.host.pacer.check());) await pause;
    }
  }

  private readonly report = (error: unknown): void => {
    this.queue.report(`Could not store a schedule of queue ${show(this.queue.name)}`, error);
  };
}
