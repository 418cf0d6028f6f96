export type { LocalQueue as QueueContext } from './local-queue.js';
