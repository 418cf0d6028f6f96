import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';

/** Made while the library loads, so it belongs to no request. */
const clean = new AsyncResource('TinyMq');

/** Entering the clean context costs as much as a small handler, so new ones are made this many at a time. */
const BATCH = 32;
const spare: AsyncResource[] = [];

let marks: AsyncLocalStorage<true> | undefined;

/** Runs the library's own work, so that it and its timers carry no caller's `AsyncLocalStorage` store. */
export function inCleanContext(work: () => void): void {
  clean.runInAsyncScope(work);
}

/** A clean context for one call of users' code. If calls shared one, `enterWith` would leak between them. */
export function newContext(): AsyncResource {
  if (spare.length === 0) inCleanContext(marks ? () => marks!.run(true, makeSpares) : makeSpares);
  return spare.pop()!;
}

/**
 * From now on, `isInCallback` knows the calls of users' code that start. It is not the default, since an
 * `AsyncLocalStorage` slows every promise of the process.
 */
export function markCallbacks(): void {
  if (marks) return;
  marks = new AsyncLocalStorage();
  dropSpareContexts();
}

/** Whether this is a handler or a listener that the library has called, or work that one has begun. */
export function isInCallback(): boolean {
  return marks?.getStore() === true;
}

/** A test runner would report them as handles that were left open. */
export function dropSpareContexts(): void {
  spare.length = 0;
}

function makeSpares(): void {
  while (spare.length < BATCH) spare.push(new AsyncResource('TinyMqHandler'));
}
