import { fromEvent, isObservable, lastValueFrom, takeUntil } from 'rxjs';
import { newContext } from './context.js';

/** One call of a handler. Exactly one of its methods is called, perhaps before `invoke` returns. */
export interface Call<T> {
  readonly handler: (argument: T) => unknown;
  readonly argument: T;
  /** Read only if the handler returns an Observable, which it unsubscribes. */
  readonly signal: AbortSignal;
  succeeded(result: unknown): void;
  failed(error: unknown): void;
}

/** Runs a queue or topic handler in a clean async context, whatever it returns or throws. */
export function invoke<T>(call: Call<T>): void {
  newContext().runInAsyncScope(runHandler<T>, undefined, call);
}

/** As `invoke`, but in the present async context. */
export function runHandler<T>(call: Call<T>): void {
  const { handler } = call;
  let result: unknown;
  try {
    result = handler(call.argument);
  } catch (error) {
    return call.failed(error);
  }
  follow(result, call);
}

function follow<T>(result: unknown, call: Call<T>): void {
  let pending: Promise<unknown> | undefined;
  try {
    if (typeof (result as PromiseLike<unknown> | null | undefined)?.then === 'function') {
      pending = Promise.resolve(result);
    } else if (isObservable(result)) {
      call.signal.throwIfAborted();
      const untilAborted = result.pipe(takeUntil(fromEvent(call.signal, 'abort')));
      pending = lastValueFrom(untilAborted, { defaultValue: undefined });
    }
  } catch (error) {
    return call.failed(error);
  }
  if (pending === undefined) return call.succeeded(result);
  pending.then(
    (value) => (value === undefined ? call.succeeded(value) : follow(value, call)),
    (error) => call.failed(error),
  );
}
