import { expect, it, jest } from '@jest/globals';
import { createRequire } from 'node:module';

const SCRIPTS = 'bullmq/dist/cjs/scripts/index.js';
const scripts = createRequire(import.meta.url)(SCRIPTS);

// The build imports this module, and so fails in the same way.
it.each([
  ['takes other keys', { content: '', keys: 2 }, 'removeJobScheduler takes 2 keys, but KEYS gives it 3'],
  ['is gone', undefined, 'no script removeJobScheduler'],
])('refuses a BullMQ in which a script %s', async (_, removeJobScheduler, message) => {
  jest.resetModules();
  jest.unstable_mockModule(SCRIPTS, () => ({ default: { ...scripts, removeJobScheduler } }));
  await expect(import('../../lib/backend/redis/script/bullmq.js')).rejects.toThrow(message);
});
