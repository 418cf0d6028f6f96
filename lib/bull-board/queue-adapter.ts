import { BaseAdapter } from '@bull-board/api/dist/queueAdapters/base.js';
import type {
  AppJobScheduler,
  BullBoardRequest,
  JobCleanStatus,
  JobCounts,
  JobStatus,
  QueueJob,
  QueueJobOptions,
  Status,
} from '@bull-board/api/typings/app';
import { show } from '../common/describe.js';
import { InvalidOptionError } from '../common/errors.js';
import type { Engine } from '../engine/engine.js';
import type { Admin } from '../queue/admin.js';
import type { MessageInfo, MessageState, PublishOptions } from '../types/queue.js';
import { BoardJob, refuse, STATUSES } from './board-job.js';
import { displayable } from './displayable.js';

const STATES = Object.keys(STATUSES) as MessageState[];
/** The most that the board's settings offer. */
const MAX_PAGE = 300;
const CLEAN_PAGE = 1000;
/** How many failed messages "Retry all" asks for at a time. */
const RETRY_PAGE = 100;

/** The board puts names in URLs and decodes some twice, which `..` or `50%` would not survive. */
function urlSafe(name: string): string {
  return name.replace(
    /^\.(?=\.?$)|[%~\p{Cc}\p{Cs}]/gu,
    (unit) => `~${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The board takes an error without a status for a fault of the server. */
function asBadRequest(error: Error): never {
  throw error instanceof InvalidOptionError ? Object.assign(error, { statusCode: 400 }) : error;
}

/** One queue of any backend, as bull-board expects a Bull queue to be. */
export class QueueAdapter extends BaseAdapter {
  private retryingAll = false;
  private hold = '';

  constructor(
    private readonly engine: Engine,
    private readonly name: string,
  ) {
    super('bull', { displayName: name, allowCompletedRetries: false });
  }

  private get queue(): Admin {
    return this.engine.queues.admin(this.name);
  }

  getName(): string {
    return urlSafe(this.name);
  }

  getStatuses(): Status[] {
    return ['latest', ...this.getJobStatuses()];
  }

  getJobStatuses(): JobStatus[] {
    return Object.values(STATUSES);
  }

  async getJobCounts(): Promise<JobCounts> {
    const counts = await this.queue.counts();
    return Object.fromEntries(STATES.map((state) => [STATUSES[state], counts[state]]));
  }

  /**
   * "Retry all" takes the first page again and again. With the newest first it would reverse the order, and
   * stop at messages that fail again. Only here does the board show which request it is serving.
   */
  override isVisible(request: BullBoardRequest): Promise<boolean> | boolean {
    if (request.params?.queueStatus === 'failed') this.retryingAll = true;
    else if (Number(request.query?.jobsPerPage) === RETRY_PAGE) this.retryingAll = false;
    return super.isVisible(request);
  }

  /** The range applies to each status, and includes `end`. */
  async getJobs(statuses: JobStatus[], start = 0, end = start + 99): Promise<QueueJob[]> {
    if (end - start >= MAX_PAGE) return refuse(`A page can have at most ${MAX_PAGE} messages.`);
    const states = STATES.filter((state) => statuses.includes(STATUSES[state]));
    const pages = await Promise.all(states.map((state) => this.page(state, start, end - start + 1)));
    return pages.flat();
  }

  /** Finished messages come newest first. */
  private async page(state: MessageState, offset: number, limit: number): Promise<QueueJob[]> {
    const { queue } = this;
    const toJob = (message: MessageInfo): QueueJob => new BoardJob(queue, message);
    const finished = state === 'dead' || state === 'completed';
    if (!finished || (this.retryingAll && limit === RETRY_PAGE))
      return queue.list(state, offset, limit, toJob);
    const left = (await queue.counts())[state] - offset;
    if (left <= 0) return [];
    return (await queue.list(state, Math.max(0, left - limit), Math.min(left, limit), toJob)).reverse();
  }

  async getJob(id: string): Promise<QueueJob | undefined> {
    const message = await this.queue.get(id);
    return message && new BoardJob(this.queue, message);
  }

  /** Takes the options of `publish`, and the board's own `delay`. */
  async addJob(_name: string, data: unknown, { delay, ...rest }: QueueJobOptions = {}): Promise<QueueJob> {
    const options: PublishOptions & { parent?: unknown } = { delayMs: delay, ...rest };
    // "Duplicate" sends back what the board shows. The copy of a part stands alone.
    delete options.parent;
    if (options.parts && !Array.isArray(options.parts))
      return refuse('A message with parts cannot be duplicated. Give "parts" as a list, or leave it out.');
    if (`${options.attempts}` === 'Infinity') options.attempts = Infinity;
    const { id } = await this.engine.publisher.publish(this.name, data, options);
    // A quick handler may have finished it already.
    const completed: MessageInfo = {
      id,
      queue: this.name,
      data,
      state: 'completed',
      attempt: 1,
      publishedAt: Date.now(),
      headers: options.headers ?? {},
      priority: options.priority ?? 0,
    };
    return new BoardJob(this.queue, (await this.queue.get(id)) ?? completed);
  }

  /** A hold shows as a pause, so that "Resume" ends it. The board reads the description after this. */
  async isPaused(): Promise<boolean> {
    const { paused, heldUntil } = await this.queue.counts();
    this.hold = heldUntil ? `Held by a RetryLater until ${new Date(heldUntil).toISOString()}` : '';
    return paused || heldUntil !== undefined;
  }

  override getDescription(): string {
    return this.hold;
  }

  pause(): Promise<void> {
    return this.queue.setPaused(true);
  }

  resume(): Promise<void> {
    return this.queue.setPaused(false);
  }

  async empty(): Promise<void> {
    await this.queue.purge();
  }

  async clean(status: JobCleanStatus): Promise<void> {
    if (status === 'delayed') return this.cancelDelayed();
    if (status !== 'failed' && status !== 'completed') {
      return refuse('Only failed, completed and delayed messages can be cleaned. Empty the queue instead.');
    }
    await this.queue.removeFinished(status === 'failed' ? 'dead' : status, undefined);
  }

  private async cancelDelayed(): Promise<void> {
    // Bounded by the count at the start, since publishers may keep adding more.
    for (let left = (await this.queue.counts()).delayed; left > 0; left -= CLEAN_PAGE) {
      const ids = await this.queue.list('delayed', 0, Math.min(left, CLEAN_PAGE), ({ id }) => id);
      await Promise.all(ids.map((id) => this.queue.cancel(id)));
    }
  }

  async getJobSchedulers(): Promise<Omit<AppJobScheduler, 'queueName'>[]> {
    return (await this.queue.schedules()).map(({ name, cron, timezone, nextAt, data }) => ({
      id: urlSafe(name),
      name,
      pattern: cron,
      tz: timezone,
      next: nextAt,
      template: { data: displayable(data) },
    }));
  }

  async getJobSchedulersCount(): Promise<number> {
    return (await this.queue.schedules()).length;
  }

  async removeJobScheduler(id: string): Promise<boolean> {
    const schedule = (await this.queue.schedules()).find(({ name }) => urlSafe(name) === id);
    return schedule !== undefined && this.queue.unschedule(schedule.name).catch(asBadRequest);
  }

  updateJobScheduler(): Promise<never> {
    return refuse('A schedule cannot be edited here. Change it with MqService.schedule().');
  }

  runJobSchedulerNow(): Promise<never> {
    return refuse('A schedule cannot be run early. Add a message instead.');
  }

  async promoteAll(): Promise<void> {
    await this.queue.promote(undefined);
  }

  obliterate(): Promise<never> {
    return refuse(
      'The application declares this queue, so it cannot be deleted. Empty and clean it instead.',
    );
  }

  setGlobalConcurrency(): Promise<never> {
    return refuse('Concurrency belongs to each process. Set the queue option, or call setConcurrency().');
  }

  getMetrics(): Promise<never> {
    return refuse('No metrics are kept. Collect them with openTelemetry(), or from MqService.events.');
  }

  async getGlobalConcurrency(): Promise<null> {
    return null;
  }

  async getRedisInfo(): Promise<null> {
    return null;
  }

  /** The board has no better place for a message's steps. */
  async getJobLogs(id: string): Promise<string[]> {
    const { steps = [] } = (await this.queue.get(id)) ?? {};
    return steps.map((name) => `Finished step ${show(name)}`);
  }
}
