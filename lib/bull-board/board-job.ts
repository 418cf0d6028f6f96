import type { JobStatus, QueueJob, QueueJobJson } from '@bull-board/api/typings/app';
import { traceOf } from '../common/describe.js';
import type { Admin } from '../queue/admin.js';
import type { MessageInfo, MessageState } from '../types/queue.js';
import { displayable } from './displayable.js';
import { type FormOptions, type JobForm, toFormOptions } from './job-form.js';
import { refuse } from './refusals.js';

/** The board's word for each state, in the order of its tabs. */
export const STATUSES = {
  running: 'active',
  ready: 'waiting',
  completed: 'completed',
  dead: 'failed',
  delayed: 'delayed',
} as const satisfies Record<MessageState, JobStatus>;

type JobJson = Omit<QueueJobJson, 'opts'> & { opts: FormOptions };

const NO_EDITS = 'A stored message cannot be edited. Publish a new one, and remove the old.';

function percentOf({ parts }: MessageInfo): number {
  return parts?.total ? Math.floor((100 * parts.completed) / parts.total) : 0;
}

/** The board has no other place for these. */
function titleOf({ topic, queue, parts, attempt, lastError, state }: MessageInfo): string {
  const notes = [
    parts && `${parts.completed} of ${parts.total} parts completed`,
    parts?.dead && `${parts.dead} failed`,
    lastError && state !== 'running' ? 'to be tried again' : attempt > 1 && `attempt ${attempt}`,
  ];
  return [topic ?? queue, ...notes].filter(Boolean).join(' · ');
}

function toJson(message: MessageInfo, withLastError: boolean): JobJson {
  const error = message.error ?? (withLastError ? message.lastError : undefined);
  const data = displayable(message.data);
  const opts = toFormOptions(message, data);
  const waits = message.state === 'ready' || message.state === 'delayed';
  return {
    id: message.id,
    name: titleOf(message),
    data,
    opts,
    priority: message.priority,
    deduplicationId: message.dedupeKey,
    progress: displayable(message.progress) ?? percentOf(message),
    returnvalue: displayable(message.result),
    attemptsMade: message.attempt,
    timestamp: message.publishedAt,
    delay: opts.delay as number | undefined,
    // The timeline would put an earlier attempt's start after "Will run". A message that died of crashes
    // has no start, and the board would measure its duration from 1970.
    processedOn: waits ? undefined : (message.startedAt ?? message.finishedAt),
    finishedOn: message.finishedAt,
    failedReason: error ? `${error.name}: ${error.message}` : '',
    stacktrace: error ? [traceOf(error)] : [],
  };
}

/** A message, as bull-board expects a job to be. */
export class BoardJob implements QueueJob {
  readonly opts = {};

  private readonly id: string;
  private readonly state: MessageState;
  private readonly json: JobJson;

  /** It keeps only what the board shows, since a page of whole payloads could fill the heap. */
  constructor(
    private readonly queue: Admin,
    private readonly form: JobForm,
    message: MessageInfo,
    withLastError = true,
  ) {
    this.id = message.id;
    this.state = message.state;
    this.json = toJson(message, withLastError);
  }

  toJSON(): QueueJobJson {
    return this.json;
  }

  async getState(): Promise<JobStatus> {
    return STATUSES[this.state];
  }

  async retry(): Promise<void> {
    const { id, state } = this;
    if (state !== 'dead') return refuse('Only a failed message can be retried. Duplicate this one instead.');
    await this.queue.retryDead(id);
  }

  async remove(): Promise<void> {
    const { id, state } = this;
    await (state === 'dead' || state === 'completed'
      ? this.queue.removeFinished(state, id)
      : this.queue.cancel(id));
  }

  async promote(): Promise<void> {
    const promoted = await this.queue.promote(this.id);
    if (!promoted && this.json.opts.parts) return refuse('This message runs once its parts have ended.');
  }

  /** Without this method the board would report that the edit was saved. */
  update(data: unknown): Promise<void> {
    return this.form.keep(NO_EDITS, data, { ...this.json.opts, dataFrom: undefined });
  }

  changeDelay(delay: number): Promise<void> {
    if (delay === 0) return this.promote();
    const time = { delay: undefined, delayMs: undefined, at: new Date(Date.now() + delay) };
    return this.form.keep(NO_EDITS, this.json.data, { ...this.json.opts, ...time });
  }
}
