import type { ErrorInfo, MessageHeaders } from '../../types/queue.js';

/** Where in its queue an entry stands. */
export const Place = {
  Ready: 0,
  /** Due, but behind another message of its group, or its own last handler has not settled. */
  Held: 1,
  /** Was running when the process died. */
  Interrupted: 2,
  Delayed: 3,
  Running: 4,
  Dead: 5,
  Completed: 6,
  /** Not messages: a schedule, and the mark that a queue is paused. Their ids are negative. */
  Schedule: 7,
  Pause: 8,
  Gone: 9,
} as const;
export type Place = (typeof Place)[keyof typeof Place];

/** Immutable, so that all plain messages can share one and stay small. */
export interface Plan {
  readonly priority: number;
  /** Epoch ms at which it is due, or at which it finished; 0 for "at once". */
  readonly time: number;
  /** Attempts that have ended. */
  readonly attempts: number;
  readonly crashes: number;
  /** The dedupe key, or a schedule's name. */
  readonly key: string | undefined;
  readonly group: string | undefined;
}

export const PLAIN: Plan = {
  priority: 0,
  time: 0,
  attempts: 0,
  crashes: 0,
  key: undefined,
  group: undefined,
};

/** What scheduling does not need, and so can stay on disk. */
export interface Body {
  readonly payload: unknown;
  readonly headers?: MessageHeaders;
  readonly topic?: string;
  readonly notes?: Notes;
}

export interface Notes {
  readonly error?: ErrorInfo;
  readonly reason?: 'failed' | 'crashed';
  /** Packed, like the payload. */
  readonly result?: unknown;
  readonly progress?: unknown;
  readonly cron?: string;
  readonly timezone?: string;
}

/** An entry's link to the handler call it is in. */
export interface Custody {
  superseded: boolean;
  readonly progressed: unknown;
  readonly handler: { abort(reason: Error): void } | undefined;
}

/** One stored thing. A backlog holds millions, so each field here must be worth its eight bytes. */
export class Entry {
  place: Place = Place.Gone;
  /** Orders ready messages within a priority. */
  turn = 0;
  /** From being picked until the handler settles, which can be after the entry has moved on. */
  custody: Custody | undefined = undefined;
  /** Changed since it was last handed to the journal. */
  dirty = false;
  /** Where the journal has the body. */
  segment: object | undefined = undefined;
  offset = 0;
  size = 0;

  constructor(
    readonly id: number,
    readonly queue: string,
    readonly publishedAt: number,
    public plan: Plan,
    /** With a journal, set only while the journal lacks it. */
    public body: Body | undefined,
  ) {}

  get waiting(): boolean {
    return this.place < Place.Running;
  }
}
