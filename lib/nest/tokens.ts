import type { TinyMqBackend } from '../backend/backend.js';
import type { Clock } from '../common/runtime/time.js';
import type { Engine } from '../engine/engine.js';
import type { Middleware } from '../types/middleware.js';

export const ENGINE = Symbol.for('tinymq:engine');
export const OVERRIDES = Symbol.for('tinymq:overrides');

/** What the test kit puts in place of the application's own choices. */
export interface Overrides {
  readonly backend?: TinyMqBackend;
  readonly autoStart?: boolean;
  readonly clock?: Clock;
  middleware?(own: readonly Middleware[]): Middleware[];
  opened?(engine: Engine): void;
}
