import { Subject } from 'rxjs';
import type { TinyMqEvent } from '../types/events.js';
import { errorForLog, printable } from './describe.js';
import { newContext } from './runtime/context.js';
import { onNextTurn } from './runtime/time.js';

/** The part of Nest's `Logger` that the library uses. */
export interface Logger {
  log(message: string): void;
  warn(message: string): void;
  error(message: string, stack?: string): void;
}

/** Events are emitted in the middle of a commit, which a subscriber's error must never interrupt. */
class Events extends Subject<TinyMqEvent> {
  override next(event: TinyMqEvent): void {
    try {
      newContext().runInAsyncScope(() => super.next(event));
    } catch (error) {
      // RxJS does the same by itself, unless `useDeprecatedSynchronousErrorHandling` is set.
      onNextTurn(() => {
        throw error;
      });
    }
  }
}

/** Where the library tells the application what happened: the log, and `MqService.events`. */
export class Reporter {
  readonly events: Subject<TinyMqEvent> = new Events();

  constructor(private readonly log: Logger) {}

  inform(message: string): void {
    this.log.log(printable(message));
  }

  warn(message: string): void {
    this.log.warn(printable(message));
  }

  /** Logs `what`, followed by the error, its causes and their stacks. */
  logError(what: string, error: unknown): void {
    const { line, stack } = errorForLog(error);
    this.log.error(`${printable(what)}: ${line}`, stack);
  }

  /** Logs and emits a fault that no caller is waiting to hear of. */
  fault(what: string, error: unknown, source?: { queue?: string; topic?: string; set?: string }): void {
    this.logError(what, error);
    this.events.next({ type: 'error', error, ...source });
  }
}
