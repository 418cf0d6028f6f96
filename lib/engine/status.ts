import { type Host, Phase, type QueueOverview, type Storage } from '../backend/backend.js';
import type { Pool } from '../backend/pool.js';
import { describeError, show, showList } from '../common/describe.js';
import { ClosedError } from '../common/errors.js';
import { within } from '../common/runtime/time.js';
import { statsOf } from '../queue/admin.js';
import type { Consumers } from '../queue/consumers.js';
import type { Queue, Queues } from '../queue/queues.js';
import type { Sets } from '../set/sets.js';
import type { Health, QueueInfo } from '../types/queue.js';

/** Storage that takes longer than this to answer counts as down. */
const ANSWER_MS = 2000;

function sum<T>(items: Iterable<T>, count: (item: T) => number): number {
  return [...items].reduce((total, item) => total + count(item), 0);
}

/** Tells how the application is doing: when it is asked, and in the log at boot and shutdown. */
export class Status {
  constructor(
    private readonly host: Host,
    private readonly storage: Storage,
    private readonly queues: Queues,
    private readonly consumers: Consumers,
    private readonly sets: Sets,
  ) {}

  async queueInfos(): Promise<QueueInfo[]> {
    if (this.host.phase === Phase.Closed) throw new ClosedError();
    const infos = (await this.storage.overview()).map((overview) => {
      const { name, oldestReadyMs } = overview;
      const queue = this.queues.declared.get(name);
      const { declared = queue !== undefined, stuck = this.stuckIn(queue) } = overview;
      return { name, ...statsOf(overview), declared, oldestReadyMs, stuck };
    });
    return infos.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  async health(): Promise<Health> {
    const reason = await this.problem().catch((error) => describeError(error).message);
    return reason === undefined ? { status: 'up' } : { status: 'down', reason };
  }

  /** Call before any handler starts, so that the counts are those that the boot found. */
  async logBoot(): Promise<void> {
    const { guest, reporter } = this.host;
    const stored = await this.overview();
    const consumers = this.declared.flatMap(({ name, worker }) =>
      worker ? show(name) + (this.consumers.isStarted(name) ? '' : ' (not started)') : [],
    );
    const holds = stored.flatMap(({ name, heldUntil }) =>
      heldUntil ? `${show(name)} is held until ${new Date(heldUntil).toISOString()}` : [],
    );
    reporter.inform(
      `Using ${this.storage.location}. ` +
        (guest ? 'As a guest, this process runs no handler. ' : `Consumers: ${showList(consumers)}. `) +
        `Messages: ${sum(stored, ({ ready, delayed }) => ready + delayed)} waiting, ` +
        `${sum(stored, ({ dead }) => dead)} dead, ` +
        `${sum(stored, ({ interrupted }) => interrupted)} recovered from a crash.` +
        (holds.length > 0 ? ` Queue ${showList(holds)}.` : ''),
    );
  }

  logShutdownWait(subscribersBusy: boolean, leftMs: number): void {
    const awaited = this.declared.flatMap(({ name, worker }) =>
      worker?.running ? `${worker.running} running handler(s) of queue ${show(name)}` : [],
    );
    if (subscribersBusy) awaited.push('live subscribers');
    const what = awaited.length > 0 ? showList(awaited) : 'ready messages that are held back, or for storage';
    const limit = leftMs === Infinity ? '' : `, for at most ${Math.ceil(leftMs / 1000)} s more`;
    this.host.reporter.inform(`Shutdown is waiting for ${what}${limit}.`);
  }

  private get declared(): Queue[] {
    return [...this.queues.declared.values()];
  }

  /** The log is not worth failing a boot for. */
  private overview(): Promise<QueueOverview[]> {
    return this.storage.overview().catch(() => []);
  }

  private async problem(): Promise<string | undefined> {
    if (this.host.phase === Phase.Closed) return 'The application is closed.';
    if (!(await within(ANSWER_MS, this.storage.checkHealth()))) {
      return `No answer has come from ${this.storage.location} for ${ANSWER_MS} ms.`;
    }
    if (this.sets.failing) return 'The changes to a set cannot be stored; see the log.';
    const stuck = this.declared.find((queue) => this.isStuck(queue));
    return stuck && `Every slot of queue ${show(stuck.name)} is stuck in an aborted handler. See abandonMs.`;
  }

  /** How many stuck runs hold a slot of this queue or pool. */
  private stuckIn(owner: Queue | Pool | undefined): number {
    const { stuck } = this.consumers.aborts;
    return owner ? sum(stuck, ({ worker }) => Number(worker.declared === owner || worker.pool === owner)) : 0;
  }

  private isStuck(queue: Queue): boolean {
    const { worker, settings } = queue;
    if (!worker) return false;
    const { pool } = worker;
    return this.stuckIn(queue) >= settings.concurrency || this.stuckIn(pool) >= (pool?.size ?? Infinity);
  }
}
