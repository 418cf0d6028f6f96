import { createBullBoard } from '@bull-board/api';
import type { BoardOptions } from '@bull-board/api/typings/app';
import { ExpressAdapter } from '@bull-board/express';
import {
  BULL_BOARD_ADAPTER,
  BULL_BOARD_INSTANCE,
  BULL_BOARD_OPTIONS,
} from '@bull-board/nestjs/dist/bull-board.constants.js';
import { once } from 'node:events';
import { TinyMqBoardModule } from '../../lib/bull-board/index.js';
import { PermanentError, type TinyMqOptions } from '../../lib/index.js';
import { aborted, type boot, cleanUp, gate } from '../support/app.js';
import { HOUR } from '../support/messages.js';

/**
 * Boots an application with a real board on a port of its own. Jest cannot load BullBoardModule beside
 * Nest 12, so this provides what it would; the sample's and the package's tests use the module itself.
 */
export async function bootBoard(
  start: typeof boot,
  options: TinyMqOptions = {},
  boardOptions: BoardOptions = { validateResponses: true },
) {
  const serverAdapter = new ExpressAdapter();
  const board = createBullBoard({ queues: [], serverAdapter, options: boardOptions });
  const providers = [
    { provide: BULL_BOARD_INSTANCE, useValue: board },
    { provide: BULL_BOARD_ADAPTER, useValue: serverAdapter },
    { provide: BULL_BOARD_OPTIONS, useValue: { boardOptions } },
  ];
  const root = { module: class Board {}, global: true, providers, exports: providers };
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

export const ONE_OF_EACH = { active: 1, waiting: 1, completed: 1, failed: 1, delayed: 1 };

/** Queue `q` with one message in each state, whose data is the board's name for that state. */
export async function oneOfEach(start: typeof boot, boardOptions?: BoardOptions) {
  const board = await bootBoard(start, { shutdown: { drainMs: 0, graceMs: 0 } }, boardOptions);
  const { mq } = board;
  const running = gate<AbortSignal>();
  mq.consume(
    'q',
    async ({ data, signal, progress, step }) => {
      if (data === 'failed') throw new PermanentError('No such user');
      if (data !== 'active') return { sent: 1n };
      await step('fetch', () => {});
      progress(40);
      running.open(signal);
      return aborted(signal);
    },
    { keepCompletedMs: HOUR },
  );
  const ids: Record<string, string> = {};
  for (const data of ['completed', 'failed', 'active', 'waiting', 'delayed']) {
    ids[data] = (await mq.publish('q', data, data === 'delayed' ? { delayMs: HOUR } : {})).id;
  }
  const signal = await running.opened;
  await board.seen('dead');
  return { ...board, ids, signal, counts: async () => (await board.view('q')).counts };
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
