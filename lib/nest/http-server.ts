import type { AbstractHttpAdapter } from '@nestjs/core';
import type { Server } from 'node:net';
import { nextTurn, realTimer } from '../common/runtime/time.js';

const LISTEN_WAIT_MS = 1000;

/**
 * Nest calls `listen` just after the boot hooks, and no hook follows if it fails. Called at the end of the
 * boot, this resolves when the server listens, or as soon as it is plain that nobody has asked it to.
 */
export async function serverStarted(adapter: AbstractHttpAdapter): Promise<void> {
  const server = adapter.getHttpServer() as Server;
  const listen = adapter.listen.bind(adapter) as (...args: unknown[]) => unknown;
  let asked = false;
  adapter.listen = (...args: unknown[]) => {
    asked = true;
    return listen(...args);
  };
  await nextTurn();
  if (!asked || server.listening) return;
  await new Promise<void>((resolve) => {
    const cancel = realTimer(LISTEN_WAIT_MS, resolve, false);
    server.once('listening', () => resolve(cancel()));
  });
}
