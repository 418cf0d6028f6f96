import type { JobStatus, QueueJob, QueueJobJson } from '@bull-board/api/typings/app';
import { traceOf } from '../common/describe.js';
import { UnsupportedFeatureError } from '../common/errors.js';
import type { Admin } from '../queue/admin.js';
import { optionsOf } from '../queue/publish-options.js';
import type { MessageInfo, MessageState } from '../types/queue.js';
import { displayable } from './displayable.js';

/** The board's word for each state, in the order of its tabs. */
export const STATUSES = {
  running: 'active',
  ready: 'waiting',
  completed: 'completed',
  dead: 'failed',
  delayed: 'delayed',
} as const satisfies Record<MessageState, JobStatus>;

/** Answers an action that the board offers for every queue. The board shows the message. */
export function refuse(message: string): Promise<never> {
  return Promise.reject(Object.assign(new UnsupportedFeatureError(message), { statusCode: 400 }));
}

function percentOf({ parts }: MessageInfo): number {
  return parts?.total ? Math.floor((100 * (parts.completed + parts.dead + parts.removed)) / parts.total) : 0;
}

function toJson(message: MessageInfo): QueueJobJson {
  const error = message.error ?? message.lastError;
  const attempts = message.attempts === Infinity ? 'Infinity' : message.attempts;
  const delay = message.dueAt === undefined ? undefined : message.dueAt - message.publishedAt;
  return {
    id: message.id,
    name: message.topic ?? message.queue,
    data: displayable(message.data),
    // As `addJob` takes them, because "Duplicate" sends them back.
    opts: { delay, ...optionsOf(message), attempts, parent: message.parent },
    priority: message.priority,
    deduplicationId: message.dedupeKey,
    progress: displayable(message.progress) ?? percentOf(message),
    returnvalue: displayable(message.result),
    attemptsMade: message.attempt,
    timestamp: message.publishedAt,
    delay,
    // A message that died of crashes has no start, and the board would measure its duration from 1970.
    processedOn: message.startedAt ?? message.finishedAt,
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
  private readonly json: QueueJobJson;

  /** It keeps only what the board shows, since a page of whole payloads could fill the heap. */
  constructor(
    private readonly queue: Admin,
    message: MessageInfo,
  ) {
    this.id = message.id;
    this.state = message.state;
    this.json = toJson(message);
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
    await this.queue.promote(this.id);
  }

  /** Without this method the board would report that the edit was saved. */
  update(): Promise<void> {
    return refuse('A stored message cannot be edited. Duplicate it with the new data, then remove it.');
  }
}
