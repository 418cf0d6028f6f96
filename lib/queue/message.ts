import type { Lease } from '../backend/lease.js';
import type { BatchMessage, MessageHeaders, QueueMessage, StepMessage } from '../types/queue.js';
import { LAZY, spreadable } from './spreadable.js';

export const NO_HEADERS: MessageHeaders = Object.freeze({});

/** Registered, so that `leaseOf` also works from the other module format. */
const LEASE = Symbol.for('nestjs-tiny-mq.lease');

/** The attempt behind a message. A live subscriber's message has none. */
export function leaseOf(message: object): Lease | undefined {
  return (message as Partial<Message>)[LEASE];
}

/** The object a handler receives. Its functions are getters so that they survive destructuring. */
export class Message implements QueueMessage {
  readonly id: string;
  readonly queue: string;
  readonly data: unknown;
  readonly attempt: number;
  readonly maxAttempts: number;
  readonly postponed: number;
  readonly group: string | undefined;
  readonly publishedAt: number;
  readonly headers: MessageHeaders;
  readonly #lease: Lease;

  constructor(queue: string, attempts: number, lease: Lease, data: unknown) {
    this.id = lease.id;
    this.queue = queue;
    this.data = data;
    this.attempt = lease.attempt;
    this.maxAttempts = lease.maxAttempts ?? attempts;
    this.postponed = lease.history?.postponed ?? 0;
    this.group = lease.group;
    this.publishedAt = lease.publishedAt;
    const { meta, parts } = lease;
    this.headers = meta?.headers === undefined ? NO_HEADERS : { ...meta.headers };
    this.#lease = lease;
    if (meta?.topic !== undefined) Object.assign(this, { topic: meta.topic });
    if (parts !== undefined) Object.assign(this, { parts });
    return spreadable(this);
  }

  get [LAZY](): string[] {
    return ['signal', 'progress', Array.isArray(this.#lease.run?.argument) ? 'fail' : 'step'];
  }

  get [LEASE](): Lease {
    return this.#lease;
  }

  get signal(): AbortSignal {
    return this.#lease.signal;
  }

  get progress(): QueueMessage['progress'] {
    return (value) => (this.#lease.ended ? undefined : this.#lease.setProgress(value));
  }

  get step(): StepMessage['step'] {
    return (name, work) => this.#lease.run!.step(name, work) as Promise<never>;
  }

  get fail(): BatchMessage['fail'] {
    return (error) => void (this.#lease.failure ??= { error });
  }
}
