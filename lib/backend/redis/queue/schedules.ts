import { decode } from '../../../common/codec/codec.js';
import { intervalOf, nextRun, planRun } from '../../../common/cron.js';
import { show } from '../../../common/describe.js';
import type { ScheduleInfo } from '../../../types/queue.js';
import { DECLARED_SCHEDULE, type ScheduleDraft } from '../../backend.js';
import {
  flipPriority,
  fromKeyName,
  items,
  type Job,
  type List,
  type Notices,
  type Op,
  publishedAt,
  type Schedule,
  toKeyName,
} from '../protocol.js';
import type { ScriptClient } from '../script/client.js';

/** One queue's cron schedules. Redis stores their times, and the instances work them out. */
export class RedisSchedules {
  /** What this instance stored and nobody has changed since, by key name. */
  private readonly registered = new Map<string, ScheduleDraft>();
  private declared: ScheduleDraft | undefined;
  private checking = false;

  constructor(
    private readonly client: ScriptClient,
    private readonly queue: { readonly name: string; readonly key: string; readonly leaseMs: number },
  ) {}

  get declares(): boolean {
    return this.declared !== undefined;
  }

  ended({ name, from }: Notices['scheduleEnded']): void {
    if (from !== this.client.instance) this.registered.delete(name);
  }

  /** The queue is being removed. */
  forget(): void {
    this.registered.clear();
  }

  /** Redis has lost its data. The upkeep brings back the declared schedule. */
  restore(): void {
    this.each(this.registered, ([name, draft]) => this.send(this.toOp(name, draft))).catch(this.report);
  }

  /** It does not wait out an outage, but is stored after one. */
  declare(draft: ScheduleDraft | undefined): Promise<void> {
    this.declared = draft;
    this.sendDeclared(false);
    return this.client.barrier();
  }

  declareIfUnclaimed(): void {
    this.sendDeclared(true);
  }

  async set(name: string, draft: ScheduleDraft): Promise<void> {
    const op = this.toOp(toKeyName(name), draft);
    this.registered.set(toKeyName(name), draft);
    const kept = await this.client.call<Schedule | undefined>(this.address(op));
    const correction = kept && this.correctionOf(kept);
    if (correction) await this.client.call(this.address(correction));
  }

  delete(name: string): Promise<boolean> {
    this.registered.delete(toKeyName(name));
    return this.client.call(this.address({ op: 'unschedule', name: toKeyName(name) }));
  }

  async list(): Promise<ScheduleInfo[]> {
    const stored = items(await this.client.call<List<Schedule>>(this.address({ op: 'schedules' })));
    const infos = stored.map(({ name, cron, timezone, data, nextAt }) => {
      return { name: fromKeyName(name), cron, timezone, data: decode(data), nextAt: Number(nextAt) };
    });
    return infos.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** Whoever takes a schedule's job stores the next, however many runs were missed. */
  advance(jobs: readonly Job[]): Promise<void> {
    return this.each(jobs, (job) => {
      const { name, cron, timezone } = job.schedule!;
      const lastAt = publishedAt(job);
      const nextAt = planRun(cron, timezone, this.client.host.clock.now(), lastAt, lastAt);
      this.send({ op: 'advance', id: job.id, name, lastAt, nextAt, skipped: job.skipped });
    });
  }

  /** Corrects the times that were worked out by a wrong clock, or in another time zone. */
  checkAll(): void {
    if (this.checking) return;
    this.checking = true;
    const check = (schedule: Schedule): void => {
      const correction = this.correctionOf(schedule);
      if (correction) this.send(correction);
    };
    this.client
      .callWithRetry<List<Schedule>>(this.address({ op: 'checkSchedules' }))
      .then((stored) => this.each(items(stored), check))
      .catch(this.report)
      .finally(() => (this.checking = false));
  }

  /** A run that is due stays, since a missed one fires once. */
  private correctionOf({ name, cron, timezone, nextAt: wrongAt, lastAt }: Schedule): Op | undefined {
    const now = this.client.host.clock.now();
    if (Number(wrongAt) <= now) return undefined;
    const nextAt = planRun(cron, timezone, now, Number(lastAt ?? 0), Number(wrongAt));
    return nextAt === Number(wrongAt) ? undefined : { op: 'replan', name, wrongAt, nextAt };
  }

  private sendDeclared(ifUnclaimed: boolean): void {
    const { declared, queue } = this;
    const schedule = declared ? this.toOp(DECLARED_SCHEDULE, declared) : { name: DECLARED_SCHEDULE };
    this.send({ ...schedule, op: 'declareSchedule', ifUnclaimed, leaseMs: queue.leaseMs });
  }

  private toOp(name: string, { cron, timezone, payload: data }: ScheduleDraft): Op {
    const now = this.client.host.clock.now();
    // An interval counts from now, so an instance whose clock is a little behind must not plan a run for now.
    const start = intervalOf(cron) === undefined ? {} : { interval: true, lastAt: now };
    return { op: 'schedule', name, cron, timezone, data, nextAt: nextRun(cron, timezone, now), ...start };
  }

  private address(op: Op): Op {
    return { ...op, queue: this.queue.key, from: this.client.instance, priority: flipPriority(0) };
  }

  private send(op: Op): void {
    this.client.callWithRetry(this.address(op)).catch(this.report);
  }

  /** Working out a time can take a millisecond, so the event loop gets its turns in between. */
  private async each<T>(all: Iterable<T>, act: (item: T) => void): Promise<void> {
    for (const item of all) {
      act(item);
      for (let pause; (pause = this.client.host.pacer.check());) await pause;
    }
  }

  private readonly report = (error: unknown): void => {
    const { name } = this.queue;
    this.client.report(`Could not store a schedule of queue ${show(name)}`, error, { queue: name });
  };
}
