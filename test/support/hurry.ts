import { realTimers } from '../../lib/common/runtime/time.js';

const { setTimeout } = realTimers;
let waits = 0;
realTimers.setTimeout = ((callback, ms) =>
  setTimeout(callback, waits > 0 ? ms / 10 : ms)) as typeof setTimeout;

/**
 * Until `wait` settles, the library's real timers are set to a tenth of their time. Use it only while
 * nothing can answer, as a server that is merely slow would miss the shortened timeouts.
 */
export function hurried<T>(wait: Promise<T>) {
  waits++;
  return wait.finally(() => waits--);
}
