import type { Cancel } from './time.js';

const listenersOf = new WeakMap<AbortSignal, Set<(reason: unknown) => void>>();

function notify({ target }: Event): void {
  const signal = target as AbortSignal;
  for (const listener of listenersOf.get(signal)!) listener(signal.reason);
}

/** Listens for an abort. However many calls share a signal it gets one listener, so Node sees no leak. */
export function onAbort(signal: AbortSignal, listener: (reason: unknown) => void): Cancel {
  const listeners = listenersOf.get(signal) ?? new Set();
  listenersOf.set(signal, listeners.add(listener));
  signal.addEventListener('abort', notify);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', notify);
  };
}

/** A signal that aborts once those of all the messages have. */
export function whenAllAbort(messages: readonly { readonly signal: AbortSignal }[]): AbortSignal {
  const all = new AbortController();
  const update = (): void => {
    if (messages.every(({ signal }) => signal.aborted)) all.abort();
  };
  for (const { signal } of messages) signal.addEventListener('abort', update);
  update();
  return all.signal;
}
