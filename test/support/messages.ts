import type { QueueMessage } from '../../lib/index.js';
import { gate, range } from './app.js';

export const HOUR = 3_600_000;
export const DAY = 24 * HOUR;

/** Items for `publishMany`, whose data counts up from 0. */
export const items = (count: number, options = {}) => range(count).map((data) => ({ data, ...options }));

/** A handler that records each payload, and holds the first run until it is released. */
export function holdingFirst(then: (message: QueueMessage) => unknown = () => {}) {
  const [started, release] = [gate(), gate()];
  const seen: unknown[] = [];
  const handler = async (message: QueueMessage) => {
    seen.push(message.data);
    started.open();
    await release.opened;
    return then(message);
  };
  return { handler, seen, started: started.opened, release: release.open };
}
