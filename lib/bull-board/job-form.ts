// The board's form for "Add job" and "Duplicate", which holds a payload and options as JSON.
import type { QueueJob, QueueJobJson } from '@bull-board/api/typings/app';
import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../common/check.js';
import { describeError, show } from '../common/describe.js';
import type { Engine } from '../engine/engine.js';
import { optionsOf } from '../queue/publish-options.js';
import type { MessageInfo, PublishOptions } from '../types/queue.js';
import { displayable } from './displayable.js';
import { refuse } from './refusals.js';

export type FormOptions = Record<string, unknown>;

/** The board gives no sign that it is waiting, so a publish does not wait long for room. */
const ROOM_WAIT_MS = 1000;

/** The form puts `{}` in place of a payload such as `0`. */
const inForm = (shown: unknown): unknown => shown || {};

/** What the board shows as a message's options, and so what "Duplicate" fills the form with. */
export function toFormOptions(message: MessageInfo, shown: unknown): FormOptions {
  const { queue, id, dueAt, group } = message;
  return {
    ...optionsOf(message),
    // The timeline counts this from the publish. A retry's wait is none of the publisher's, so a copy has none.
    delay: dueAt && dueAt - message.publishedAt,
    delayMs: dueAt && message.startedAt && 0,
    // With the key, the copy would be dropped as a duplicate.
    dedupeKey: undefined,
    attempts: message.attempts === Infinity ? 'Infinity' : message.attempts,
    // The board labels a message with a group of this shape.
    group: group && { id: group },
    parent: message.parent,
    topic: message.topic,
    dataFrom: isDeepStrictEqual(inForm(shown), message.data) ? undefined : { queue, id },
  };
}

/** Brings back what JSON lacks, and leaves the checks to `publish`. The copy of a part stands alone. */
function toPublishOptions({ delay, topic, ...given }: FormOptions): PublishOptions {
  const options: FormOptions = { ...given, delayMs: given.delayMs ?? delay };
  delete options.parent;
  if (topic) throw new Error('A copy cannot have a topic. Leave out "topic", or publish to the topic.');
  const { at, attempts, group, parts } = given;
  if (typeof at === 'string' || typeof at === 'number') options.at = new Date(at);
  if (attempts === 'Infinity') options.attempts = Infinity;
  if (isRecord(group) && 'id' in group) options.group = group.id;
  if (Array.isArray(parts)) options.parts = parts.map((part: object) => toPublishOptions({ ...part }));
  else if (parts) throw new Error('Parts cannot be duplicated. Give "parts" as a list, or leave it out.');
  return options;
}

/** Publishes to one queue what was typed for it. */
export class JobForm {
  /** The board closes the form whatever the answer, so the last one refused is kept, as a failed job. */
  unsent: QueueJob | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly queue: string,
  ) {}

  /** Resolves with the id of the message. */
  async publish(data: unknown, options?: PublishOptions): Promise<string> {
    const signal = AbortSignal.timeout(ROOM_WAIT_MS);
    try {
      return (await this.engine.publisher.publish(this.queue, data, { signal, ...options })).id;
    } catch (error) {
      if (error !== signal.reason) throw error;
      return refuse('The queue has no room for it now.');
    }
  }

  async send(data: unknown, typed: FormOptions): Promise<string> {
    try {
      const { dataFrom, ...options } = typed;
      const payload = dataFrom ? await this.exact(data, dataFrom as MessageInfo) : data;
      const id = await this.publish(payload, toPublishOptions(options));
      this.unsent = undefined;
      return id;
    } catch (error) {
      return this.keep(describeError(error).message, data, typed);
    }
  }

  /** Refuses a form, and says where to find what was typed. */
  keep(reason: string, data: unknown, opts: FormOptions): Promise<never> {
    const json: QueueJobJson = {
      id: 'unsent',
      name: 'Not published. Duplicate it to correct it.',
      data,
      opts,
      timestamp: Date.now(),
      failedReason: reason,
      stacktrace: [],
      attemptsMade: 0,
      progress: 0,
      returnvalue: null,
    };
    const send = async (): Promise<void> => void (await this.send(json.data, opts));
    this.unsent = {
      opts: {},
      toJSON: () => json,
      getState: async () => 'failed',
      retry: send,
      promote: send,
      update: async (edited) => void (json.data = edited),
      remove: async () => (this.unsent = undefined),
    };
    return refuse(`${reason} What you typed is kept as "unsent", in the Latest tab of ${show(this.queue)}.`);
  }

  /** The payload that the form could not hold exactly, unless the user has changed it. */
  private async exact(data: unknown, { queue, id }: MessageInfo): Promise<unknown> {
    const original = await this.engine.queues.admin(queue).get(id);
    if (!original) throw new Error('The original is gone. Leave out "dataFrom" to send the data as shown.');
    return JSON.stringify(inForm(displayable(original.data))) === JSON.stringify(data) ? original.data : data;
  }
}
