import type { Host, QueueSettings } from '../backend.js';
import type { Backlog } from './backlog.js';
import type { Store } from './store.js';

/** What the parts of a queue see of it. */
export interface QueueContext {
  readonly name: string;
  readonly settings: QueueSettings;
  /** A passive queue fires no schedule and expires nothing: it is a guest's, or is not declared. */
  readonly passive: boolean;
  /** Whether a handler will take what is ready, sooner or later. */
  readonly served: boolean;
  readonly host: Host;
  readonly store: Store;
  readonly backlog: Backlog;
  /** Asks for a tick of the queue at the start of the next commit. */
  readonly wake: () => void;
}
