import { prototypesOf } from './prototypes.js';

/** Marks the prototype of `TinyMqError` in every copy of this package. */
const BASE = Symbol.for('nestjs-tiny-mq.error');

/** The base of every error this library throws. `code` is stable; messages are for people. */
export abstract class TinyMqError extends Error {
  abstract readonly code: string;

  constructor(message?: string, options?: { cause?: unknown }) {
    super(message, options);
    this.name = new.target.name;
  }

  /** @internal */
  get [BASE](): true {
    return true;
  }

  /**
   * An error from the other build, ESM or CommonJS, is an instance of the class with the same name here.
   * @internal
   */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (super[Symbol.hasInstance](value)) return true;
    const chain = prototypesOf(value);
    const base = chain.findIndex((prototype) => Object.hasOwn(prototype, BASE));
    if (base < 0 || chain[base] === TinyMqError.prototype) return false;
    if (this === TinyMqError) return true;
    return Object.getPrototypeOf(this) === TinyMqError && chain[base - 1]?.constructor.name === this.name;
  }
}

/** An option or argument has a value that is not allowed. */
export class InvalidOptionError extends TinyMqError {
  readonly code = 'INVALID_OPTION';
}

/** The application is wired in a way that cannot work, such as two consumers on one queue. */
export class ConfigurationError extends TinyMqError {
  readonly code = 'CONFIGURATION';
}

/** A payload cannot be stored, or is larger than `maxPayloadBytes`. */
export class InvalidPayloadError extends TinyMqError {
  readonly code = 'INVALID_PAYLOAD';
}

/** No consumer, `queues` option or `forFeature` declares the queue. */
export class UnknownQueueError extends TinyMqError {
  readonly code = 'UNKNOWN_QUEUE';
}

/** The queue holds `maxSize` unfinished messages. */
export class QueueFullError extends TinyMqError {
  readonly code = 'QUEUE_FULL';
}

/** The set would pass its limit of 8 million values. */
export class SetFullError extends TinyMqError {
  readonly code = 'SET_FULL';
}

/** The call waits for handlers, and they start only once the application has booted. */
export class NotInitializedError extends TinyMqError {
  readonly code = 'NOT_INITIALIZED';
}

/** The application has closed, or is too far into closing for this call. */
export class ClosedError extends TinyMqError {
  readonly code = 'CLOSED';

  constructor(message = 'The application is closed. Make this call before app.close() finishes.') {
    super(message);
  }
}

/** Another process, or another application in this one, owns the data folder. */
export class DataDirLockedError extends TinyMqError {
  readonly code = 'DATA_DIR_LOCKED';
}

/** Reading or writing the data folder failed. `cause` is the system's error. */
export class StorageError extends TinyMqError {
  readonly code = 'STORAGE';
}

/** Stored data is in a form this release cannot read. It is left as it is. */
export class DataFormatError extends TinyMqError {
  readonly code = 'DATA_FORMAT';
}

/** A guest or the dashboard cannot do this, or Redis or the folder's owner is too old for it. */
export class UnsupportedFeatureError extends TinyMqError {
  readonly code = 'UNSUPPORTED_FEATURE';
}

/** Redis, or the process that a guest goes through, cannot be reached. */
export class BackendUnavailableError extends TinyMqError {
  readonly code = 'BACKEND_UNAVAILABLE';
}

/** A handler ran past its queue's `timeoutMs`. */
export class HandlerTimeoutError extends TinyMqError {
  readonly code = 'HANDLER_TIMEOUT';
}

/** The process died during the message `maxCrashes` times. */
export class HandlerCrashedError extends TinyMqError {
  readonly code = 'HANDLER_CRASHED';
}

/** The message was cancelled or purged, its queue was removed, or a step came after its attempt had ended. */
export class CancelledError extends TinyMqError {
  readonly code = 'CANCELLED';

  constructor(message = 'The message was cancelled or purged. Publish it again if it should run.') {
    super(message);
  }
}

/** Throw it from a handler to make the message dead without using its remaining attempts. */
export class PermanentError extends TinyMqError {
  readonly code = 'PERMANENT';
}

/** Throw it from a handler to run the message again later, at no cost in attempts. */
export class RetryLater extends TinyMqError {
  readonly code = 'RETRY_LATER';

  /** `NaN` if no number was given. */
  readonly delayMs: number;
  /** Whether nothing else starts from the queue until then. */
  readonly wholeQueue?: boolean;
  /** Whether nothing else of the message's group starts until then. */
  readonly wholeGroup?: boolean;

  /** @param delayMs Milliseconds until the next run. 0 or less means soon, and no usable number the queue's backoff. */
  constructor(
    delayMs: number | undefined,
    options?: { wholeQueue?: boolean; wholeGroup?: boolean; cause?: unknown },
  ) {
    const ms = typeof delayMs === 'number' ? delayMs : NaN;
    super(
      `The handler asked to run again ${Number.isNaN(ms) ? 'later' : `in ${ms} ms`}.`,
      options?.cause === undefined ? undefined : { cause: options.cause },
    );
    this.delayMs = ms;
    if (options?.wholeQueue) this.wholeQueue = true;
    if (options?.wholeGroup) this.wholeGroup = true;
  }
}
