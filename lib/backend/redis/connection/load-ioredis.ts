import type { Command, Redis } from 'ioredis';
import { loadPeer } from '../../../common/runtime/optional-peer.js';

const IOREDIS = { name: 'ioredis', versions: ['5.0', '6.0'], install: 'ioredis@6' };

export async function loadIoredis(): Promise<{ default: typeof Redis; Command: typeof Command }> {
  const loaded = await loadPeer('redisBackend()', IOREDIS, () => import('ioredis'));
  // It is CommonJS, whose named exports not every loader finds.
  return loaded.default ?? loaded;
}
