import type { JobStatus, QueueJob, QueueJobJson } from '@bull-board/api/typings/app';
import type { BackendQueue } from '../backend/backend.js';
import { UnsupportedFeatureError } from '../common/errors.js';
import type { ErrorInfo, MessageInfo, MessageState } from '../types/queue.js';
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

export const NO_PROMOTION = 'A delayed message cannot be started early. Remove it and add it again.';

/** The board shows only the trace, which need not hold the message: `ValidationPipe`'s lacks the reasons. */
function trace({ name, message, stack }: ErrorInfo): string {
  return stack.includes(message) ? stack : `${name}: ${message}\n${stack}`;
}

/** A message, as bull-board expects a job to be. */
export class BoardJob implements QueueJob {
  readonly opts = {};

  constructor(
    private readonly queue: BackendQueue,
    private readonly message: MessageInfo,
  ) {}

  toJSON(): QueueJobJson {
    const { message } = this;
    const { error, priority, dedupeKey, group, headers } = message;
    const delay = message.dueAt === undefined ? undefined : message.dueAt - message.publishedAt;
    return {
      id: message.id,
      name: message.topic ?? message.queue,
      data: displayable(message.data),
      // As `addJob` takes them, because "Duplicate" sends them back.
      opts: { delay, priority, dedupeKey, group, headers },
      progress: displayable(message.progress) ?? 0,
      returnvalue: displayable(message.result),
      attemptsMade: message.attempt,
      timestamp: message.publishedAt,
      delay,
      // No start time is stored, and without one the board would measure the duration from 1970.
      processedOn: message.finishedAt === undefined ? undefined : message.publishedAt,
      finishedOn: message.finishedAt,
      failedReason: error ? `${error.name}: ${error.message}` : '',
      stacktrace: error ? [trace(error)] : [],
    };
  }

  async getState(): Promise<JobStatus> {
    return STATUSES[this.message.state];
  }

  async retry(): Promise<void> {
    const { id, state } = this.message;
    if (state !== 'dead') return refuse('Only a failed message can be retried. Duplicate this one instead.');
    await this.queue.retryDead(id);
  }

  async remove(): Promise<void> {
    const { id, state } = this.message;
    await (state === 'dead' || state === 'completed'
      ? this.queue.removeFinished(state, id)
      : this.queue.cancel(id));
  }

  promote(): Promise<void> {
    return refuse(NO_PROMOTION);
  }

  /** Without this method the board would report that the edit was saved. */
  update(): Promise<void> {
    return refuse('A stored message cannot be edited. Duplicate it with the new data, then remove it.');
  }
}
