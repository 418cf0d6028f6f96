import { isDeepStrictEqual } from 'node:util';
import { nextRun } from '../../common/cron.js';
import type { ScheduleInfo } from '../../types/queue.js';
import type { ScheduleDraft } from '../backend.js';
import { type Entry, Place, PLAIN } from './entry.js';
import type { QueueState } from './local-lease.js';
import { byId } from './shelves.js';

/** One queue's cron schedules. Each is an entry whose time is its next run. */
export class Schedules {
  private readonly byName = new Map<string, Entry>();

  constructor(private readonly queue: QueueState) {
    // Where damage took the record that removed a schedule, its successor, with the lower id, wins.
    for (const entry of this.entries().sort(byId)) {
      if (this.byName.has(entry.plan.key!)) queue.backlog.remove(entry);
      else this.byName.set(entry.plan.key!, entry);
    }
  }

  set(name: string, { cron, timezone, payload }: ScheduleDraft): void {
    const { backlog, ledger } = this.queue;
    let entry = this.find(name);
    const old = entry && backlog.load(entry);
    const sameTimes = old?.notes?.cron === cron && old.notes.timezone === timezone;
    if (sameTimes && isDeepStrictEqual(old.payload, payload)) return;
    // New data alone keeps the time, or a run missed while down would be lost.
    const time = sameTimes ? entry!.plan.time : nextRun(cron, timezone, ledger.host.clock.now());
    if (!entry || !old) this.byName.set(name, (entry = ledger.addNote(backlog.name)));
    entry.body = { payload, notes: { cron, timezone } };
    backlog.shelves.move(entry, Place.Schedule, { ...PLAIN, key: name, time });
    backlog.changed(entry);
  }

  delete(name: string): boolean {
    const entry = this.find(name);
    this.byName.delete(name);
    if (entry) this.queue.backlog.remove(entry);
    return entry !== undefined;
  }

  list(): ScheduleInfo[] {
    const { backlog, ledger } = this.queue;
    const infos = this.entries().flatMap((entry) => {
      const body = backlog.load(entry);
      if (!body) return [];
      const { cron, timezone } = body.notes!;
      const data = ledger.packing.unpack(body.payload);
      return { name: entry.plan.key!, cron: cron!, timezone, data, nextAt: entry.plan.time };
    });
    return infos.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  /** Publishes a due schedule's message once, however many runs were missed. */
  fire(entry: Entry, now: number): void {
    const { backlog, ledger } = this.queue;
    const body = backlog.load(entry);
    if (!body) return;
    const time = nextRun(body.notes!.cron!, body.notes!.timezone, now);
    backlog.admit({ payload: body.payload, headers: undefined });
    backlog.shelves.move(entry, Place.Schedule, { ...entry.plan, time });
    backlog.changed(entry);
    ledger.committer.together();
  }

  private find(name: string): Entry | undefined {
    const entry = this.byName.get(name);
    return entry?.place === Place.Schedule ? entry : undefined;
  }

  private entries(): Entry[] {
    return this.queue.backlog.shelves.page([Place.Schedule], 0, Infinity);
  }
}
