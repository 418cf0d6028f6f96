import type { Lease } from '../backend/backend.js';
import type { BatchMessage, MessageHeaders, QueueMessage } from '../types/queue.js';

export const NO_HEADERS: MessageHeaders = Object.freeze({});

/** What a message can ask of the attempt it belongs to. */
interface Controls {
  readonly lease: Lease;
  readonly signal: AbortSignal;
  progress(value: unknown): void;
  fail(error: unknown): void;
}

/** The object a handler receives. Its functions are getters so that they survive destructuring. */
export class Message implements QueueMessage {
  readonly id: string;
  readonly queue: string;
  readonly data: unknown;
  readonly attempt: number;
  readonly publishedAt: number;
  readonly headers: MessageHeaders;
  readonly #controls: Controls;

  constructor(queue: string, controls: Controls) {
    const { lease } = controls;
    this.id = lease.id;
    this.queue = queue;
    this.data = lease.unpack();
    this.attempt = lease.attempt;
    this.publishedAt = lease.publishedAt;
    this.headers = lease.headers === undefined ? NO_HEADERS : { ...lease.headers };
    this.#controls = controls;
    if (lease.topic !== undefined) Object.assign(this, { topic: lease.topic });
  }

  get signal(): AbortSignal {
    return this.#controls.signal;
  }

  get progress(): QueueMessage['progress'] {
    return (value) => this.#controls.progress(value);
  }

  get fail(): BatchMessage['fail'] {
    return (error) => this.#controls.fail(error);
  }
}
