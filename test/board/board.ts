import { createBullBoard } from '@bull-board/api';
import { ExpressAdapter } from '@bull-board/express';
import { BULL_BOARD_INSTANCE } from '@bull-board/nestjs/dist/bull-board.constants.js';
import { once } from 'node:events';
import { TinyMqBoardModule } from '../../lib/bull-board/index.js';
import type { TinyMqOptions } from '../../lib/index.js';
import { type boot, cleanUp } from '../support/app.js';

/**
 * Boots an application with a real board on a port of its own. Jest cannot load BullBoardModule beside
 * Nest 12, so this provides what it would; the sample's and the package's tests use the module itself.
 */
export async function bootBoard(start: typeof boot, options: TinyMqOptions = {}) {
  const serverAdapter = new ExpressAdapter();
  const useValue = createBullBoard({ queues: [], serverAdapter, options: { validateResponses: true } });
  const root = {
    module: class Board {},
    global: true,
    providers: [{ provide: BULL_BOARD_INSTANCE, useValue }],
    exports: [BULL_BOARD_INSTANCE],
  };
  const app = await start(options, { imports: [root, TinyMqBoardModule] });

  const server = serverAdapter.getRouter().listen(0, '127.0.0.1');
  cleanUp(() => server.close().closeAllConnections());
  await once(server, 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;

  async function call(method: string, path: string, json?: object) {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(`${url}/api/${path}`, { method, headers, body: JSON.stringify(json) });
    return { status: response.status, body: JSON.parse((await response.text()) || '{}') };
  }

  /** What the board's page fetches for one tab of a queue. */
  async function view(activeQueue: string, status = 'latest', page = 1) {
    const { body } = await call(
      'GET',
      `queues?${new URLSearchParams({ activeQueue, status, page: `${page}` })}`,
    );
    if (!body.queues) throw new Error(JSON.stringify(body));
    return body.queues.find(({ name }: { name: string }) => name === activeQueue);
  }

  return {
    ...app,
    url,
    call,
    view,
    put: (path: string, json?: object) => call('PUT', `queues/${path}`, json),
  };
}

export const AWKWARD_NAMES = [
  'a/b',
  'a:b',
  '词',
  '.',
  '..',
  '50%',
  '%41',
  '50~0025',
  'a b?#',
  '<b>x</b>',
  'Mail',
  'mail',
];
