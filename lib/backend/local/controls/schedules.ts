import { isDeepStrictEqual } from 'node:util';
import { planRun } from '../../../common/cron.js';
import { show } from '../../../common/describe.js';
import type { ScheduleInfo } from '../../../types/queue.js';
import { Phase, type ScheduleDraft } from '../../backend.js';
import { type Entry, State } from '../entry.js';
import type { LocalQueue } from '../local-queue.js';
import { byId } from '../state-lists.js';
import type { NewBody } from '../store.js';

const RETRY_MS = 5000;

/** One queue's cron schedules. Each is an entry whose time is its next run. */
export class Schedules {
  private readonly byName = new Map<string, Entry>();
  /** Those whose next time has not been checked since the boot, or since the clock went back. */
  private unchecked: Entry[] = [];
  private lastTickAt = 0;
  private notBefore = 0;

  constructor(private readonly queue: LocalQueue) {}

  restore(): void {
    // Where damage took the record that removed a schedule, its successor, with the lower id, wins.
    for (const entry of this.entries().sort(byId)) {
      if (this.byName.has(entry.attributes.key!)) this.queue.backlog.remove(entry);
      else this.byName.set(entry.attributes.key!, entry);
    }
    this.unchecked = this.entries();
  }

  set(name: string, { cron, timezone, payload }: ScheduleDraft): void {
    const { backlog, host, store } = this.queue;
    let entry = this.find(name);
    const old = entry && backlog.load(entry);
    const sameTimes = old?.details?.cron === cron && old.details.timezone === timezone;
    if (sameTimes && isDeepStrictEqual(old.payload, payload)) return;
    const { lastId, lastAt } = old?.details ?? {};
    // New data alone keeps the time, or a run missed while down would be lost.
    const time = sameTimes ? entry!.attributes.time : planRun(cron, timezone, host.clock.now(), lastAt);
    if (!entry || !old) this.byName.set(name, (entry = store.addControl(this.queue.name)));
    entry.body = { payload, details: { cron, timezone, lastId, lastAt } };
    backlog.save(entry, State.Schedule, { key: name, time });
  }

  delete(name: string): boolean {
    const entry = this.find(name);
    this.byName.delete(name);
    if (entry) this.queue.backlog.remove(entry);
    return entry !== undefined;
  }

  list(): ScheduleInfo[] {
    const { backlog, store } = this.queue;
    const infos = this.entries().flatMap((entry) => {
      const body = backlog.load(entry);
      if (!body) return [];
      const { cron, timezone, lastAt } = body.details!;
      const times = { nextAt: entry.attributes.time, ...(lastAt && { lastAt }) };
      const data = store.serializer.unpack(body.payload);
      return { name: entry.attributes.key!, cron: cron!, timezone, data, ...times };
    });
    return infos.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** When there is next something to do. */
  get dueAt(): number {
    const { backlog, host, passive, settings } = this.queue;
    const first = backlog.lists.first(State.Schedule);
    if (first === undefined || passive || host.phase === Phase.Booting) return Infinity;
    if (this.unchecked.length > 0) return this.notBefore;
    // A schedule that cannot publish now stays due, and fires once when it can.
    const canPublish = host.phase === Phase.Running && backlog.unfinished < settings.maxSize;
    return canPublish ? Math.max(first.attributes.time, this.notBefore) : Infinity;
  }

  /** Fires what is due. Working out a cron time is slow, so this stops when the commit's time is up. */
  tick(now: number): void {
    const { name, backlog, host, store } = this.queue;
    if (now < this.lastTickAt) [this.unchecked, this.notBefore] = [this.entries(), 0];
    this.lastTickAt = now;
    while (this.dueAt <= now && store.committer.hasTime()) {
      const unchecked = this.unchecked.pop();
      const entry = unchecked ?? backlog.lists.first(State.Schedule)!;
      try {
        if (!unchecked) this.fire(entry, now);
        else if (entry.attributes.time > now) this.check(entry, now);
      } catch (error) {
        this.notBefore = now + RETRY_MS;
        const what = `Schedule ${show(entry.attributes.key)} of queue ${show(name)} could not fire, and will try again`;
        host.reporter.fault(what, error, { queue: name });
      }
    }
  }

  /** The time was planned by a clock, or in a default time zone, that may have changed since. */
  private check(entry: Entry, now: number): void {
    const { backlog } = this.queue;
    const details = entry.state === State.Schedule ? backlog.load(entry)?.details : undefined;
    const planned = entry.attributes.time;
    const time = details && planRun(details.cron!, details.timezone, now, details.lastAt, planned);
    if (time && time !== planned) backlog.save(entry, State.Schedule, { time });
  }

  /** Publishes once however many runs were missed, and not at all while the last run waits for its first attempt. */
  private fire(entry: Entry, now: number): void {
    const { backlog, store } = this.queue;
    const body = backlog.load(entry);
    if (!body) return;
    const { payload } = body;
    const { cron, timezone, lastId = 0 } = body.details!;
    const plannedAt = entry.attributes.time;
    const time = planRun(cron!, timezone, now, 0, plannedAt);
    const last = store.get(lastId);
    const waits = last?.waiting && last.attributes.attempts === 0;
    const run = { payload, meta: undefined, plannedAt } satisfies NewBody;
    const id = waits ? lastId : Number(backlog.add(run).id);
    entry.body = { payload, details: { cron, timezone, lastId: id, lastAt: plannedAt } };
    backlog.save(entry, State.Schedule, { time });
    store.committer.makeAtomic();
  }

  private find(name: string): Entry | undefined {
    const entry = this.byName.get(name);
    return entry?.state === State.Schedule ? entry : undefined;
  }

  private entries(): Entry[] {
    return this.queue.backlog.lists.all(State.Schedule);
  }
}
