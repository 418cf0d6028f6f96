import { BaseAdapter } from '@bull-board/api/dist/queueAdapters/base.js';
import type {
  AppJobScheduler,
  BullBoardRequest,
  ExternalJobUrl,
  JobCleanStatus,
  JobCounts,
  JobSchedulerRepeatOptions,
  JobSchedulerUpdateResult,
  JobStatus,
  QueueJob,
  QueueJobJson,
  QueueType,
  Status,
} from '@bull-board/api/typings/app';
import type { Counts } from '../backend/backend.js';
import { show } from '../common/describe.js';
import type { Engine } from '../engine/engine.js';
import type { Admin } from '../queue/admin.js';
import type { MessageInfo, MessageState, ScheduleInfo } from '../types/queue.js';
import { BoardJob, STATUSES } from './board-job.js';
import { displayable } from './displayable.js';
import { JobForm } from './job-form.js';
import { asBadRequest, refuse } from './refusals.js';

const STATES = Object.keys(STATUSES) as MessageState[];
/** The most that the board's settings offer. */
const MAX_PAGE = 300;
const CLEAN_PAGE = 1000;

/** The board puts names in URLs and decodes some twice, which `..` or `50%` would not survive. */
function urlSafe(name: string): string {
  return name.replace(
    /^\.(?=\.?$)|[%~\p{Cc}\p{Cs}]/gu,
    (unit) => `~${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function linkToParent({ opts }: QueueJobJson): ExternalJobUrl {
  const { parent } = opts as Pick<MessageInfo, 'parent'>;
  // The board does without a link, though its types do not.
  if (!parent) return undefined as never;
  const href = `queue/${encodeURIComponent(urlSafe(parent.queue))}/${encodeURIComponent(parent.id)}`;
  return { href, displayText: `Part of ${parent.queue} #${parent.id}` };
}

function describeHold(heldUntil: number): string {
  return `Held until ${new Date(heldUntil).toISOString()}, as a handler asked with RetryLater`;
}

/** One queue of any backend, as bull-board expects a Bull queue to be. */
export class QueueAdapter extends BaseAdapter {
  declare type: QueueType;
  private request: Partial<BullBoardRequest> = {};
  private counted: Promise<Counts> | undefined;
  private hold = '';

  /** With a type that it knows, the board's form takes only that library's options. */
  constructor(
    private readonly engine: Engine,
    private readonly name: string,
    private readonly ownType = 'tiny-mq',
    private readonly form = new JobForm(engine, name),
  ) {
    super(ownType as QueueType, {
      displayName: name,
      allowCompletedRetries: false,
      externalJobUrl: linkToParent,
    });
  }

  /**
   * Some answers depend on who asks, and only here does the board show its request. So an adapter serves
   * one, and leaves a fresh adapter for the next.
   */
  override isVisible(request: BullBoardRequest): boolean {
    this.request = request;
    this.counted = undefined;
    const { engine, name, ownType, form } = this;
    // The queue may have been removed since the request began.
    if (request.queues.has(this.getName()))
      request.queues.set(this.getName(), new QueueAdapter(engine, name, ownType, form));
    return true;
  }

  private get queue(): Admin {
    return this.engine.queues.admin(this.name);
  }

  private counts(): Promise<Counts> {
    return (this.counted ??= this.queue.counts());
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
    const counts = await this.counts();
    return Object.fromEntries(STATES.map((state) => [STATUSES[state], counts[state]]));
  }

  /** The range applies to each status, and includes `end`. */
  async getJobs(statuses: JobStatus[], start = 0, end = start + 99): Promise<QueueJob[]> {
    if (end - start >= MAX_PAGE) return refuse(`A page can have at most ${MAX_PAGE} messages.`);
    const states = STATES.filter((state) => statuses.includes(STATUSES[state]));
    // The Latest tab takes any message with an error for a failed one, and offers to retry it.
    const latest = states.length > 1;
    const toJob = (message: MessageInfo): QueueJob => new BoardJob(this.queue, this.form, message, !latest);
    const pages = await Promise.all(states.map((state) => this.page(state, start, end - start + 1, toJob)));
    return [latest && this.form.unsent ? [this.form.unsent] : [], ...pages].flat();
  }

  /**
   * Finished messages come newest first. But "Retry all" takes the first page again and again, and would
   * then reverse the order, and stop at messages that fail again.
   */
  private async page(
    state: MessageState,
    offset: number,
    limit: number,
    toJob: (message: MessageInfo) => QueueJob,
  ): Promise<QueueJob[]> {
    const finished = state === 'dead' || state === 'completed';
    if (!finished || this.request.params?.queueStatus) return this.queue.list(state, offset, limit, toJob);
    const left = (await this.counts())[state] - offset;
    if (left <= 0) return [];
    return (await this.queue.list(state, Math.max(0, left - limit), Math.min(left, limit), toJob)).reverse();
  }

  async getJob(id: string): Promise<QueueJob | undefined> {
    if (id === 'unsent') return this.form.unsent;
    const message = await this.queue.get(id);
    return message && new BoardJob(this.queue, this.form, message);
  }

  async addJob(_name: string, data: unknown, options: object): Promise<QueueJob> {
    return this.added(await this.form.send(data, { ...options }), data);
  }

  /** A quick handler may have finished the message already. */
  private async added(id: string, data: unknown): Promise<QueueJob> {
    const sent = { id, queue: this.name, data, publishedAt: Date.now(), headers: {}, priority: 0 };
    const message = (await this.queue.get(id)) ?? { ...sent, state: 'completed', attempt: 1 };
    return new BoardJob(this.queue, this.form, message);
  }

  /**
   * On its own page a held queue counts as paused, or the board would call it running. Elsewhere it does
   * not, or "Pause all" would skip it. The board reads the description after this.
   */
  async isPaused(): Promise<boolean> {
    const { paused, heldUntil } = await this.counts();
    const { query, body } = this.request;
    // Before "Obliterate" is refused, the board would have the user pause the queue for nothing.
    if (body?.force !== undefined) return true;
    if (heldUntil) this.hold = describeHold(heldUntil);
    return paused || (heldUntil !== undefined && query?.activeQueue === this.getName());
  }

  override getDescription(): string {
    return this.hold;
  }

  /** A badge counts down the hold. A click on it resumes the queue, so a paused one has none. */
  override async getActiveRateLimitTtl(): Promise<number> {
    const { paused, heldUntil = 0 } = await this.counts();
    return paused ? 0 : Math.max(0, heldUntil - this.engine.host.clock.now());
  }

  override releaseActiveRateLimit(): Promise<void> {
    return this.resume();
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
    for (let left = (await this.counts()).delayed; left > 0; left -= CLEAN_PAGE) {
      const ids = await this.queue.list('delayed', 0, Math.min(left, CLEAN_PAGE), ({ id }) => id);
      await Promise.all(ids.map((id) => this.queue.cancel(id)));
    }
  }

  async getJobSchedulers(): Promise<Omit<AppJobScheduler, 'queueName'>[]> {
    return (await this.queue.schedules()).map(({ name, cron, timezone, nextAt, lastAt, data }) => ({
      id: urlSafe(name),
      name,
      pattern: cron,
      tz: timezone,
      next: nextAt,
      lastRun: lastAt,
      template: { data: displayable(data) },
    }));
  }

  /**
   * The page of schedules has "Run now" only for a queue of BullMQ's type, which the board reads after this.
   * Without a Referer, that page cannot be told from the overview.
   */
  async getJobSchedulersCount(): Promise<number> {
    const { length } = await this.queue.schedules();
    const { headers, query } = this.request;
    const page = headers?.referer ?? '/job-schedulers';
    if (length > 0 && !query?.activeQueue && page.includes('/job-schedulers')) this.type = 'bullmq';
    return length;
  }

  private async scheduleOf(id: string): Promise<ScheduleInfo | undefined> {
    return (await this.queue.schedules()).find(({ name }) => urlSafe(name) === id);
  }

  async removeJobScheduler(id: string): Promise<boolean> {
    const schedule = await this.scheduleOf(id);
    return schedule !== undefined && this.queue.unschedule(schedule.name).catch(asBadRequest);
  }

  override get supportsJobSchedulerUpdate(): boolean {
    return true;
  }

  async updateJobScheduler(id: string, repeat: JobSchedulerRepeatOptions): Promise<JobSchedulerUpdateResult> {
    const { pattern, every = 0, tz, limit, endDate } = repeat;
    if (limit ?? endDate) return refuse('A schedule has no limit on its runs, and no end. Leave both empty.');
    const schedule = await this.scheduleOf(id);
    if (!schedule) return 'not-found';
    const options = { cron: pattern ?? `@every ${every / 1000}s`, timezone: tz, data: schedule.data };
    await this.queue.schedule(schedule.name, options).catch(asBadRequest);
    return 'updated';
  }

  override get supportsJobSchedulerRun(): boolean {
    return true;
  }

  async runJobSchedulerNow(id: string): Promise<QueueJob | 'not-found'> {
    const schedule = await this.scheduleOf(id);
    return schedule ? this.added(await this.form.publish(schedule.data), schedule.data) : 'not-found';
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

  /** The board has no better place for a message's steps, or for what keeps its group waiting. */
  async getJobLogs(id: string): Promise<string[]> {
    const { steps = [], group } = (await this.queue.get(id)) ?? {};
    const lines = steps.map((name) => `Finished step ${show(name)}`);
    const { paused, heldUntil } = group === undefined ? ({} as Counts) : await this.queue.counts(group);
    if (paused) lines.push(`Group ${show(group)}: Paused`);
    if (heldUntil) lines.push(`Group ${show(group)}: ${describeHold(heldUntil)}`);
    return lines;
  }
}
