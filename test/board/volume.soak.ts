// Part of `npm run soak volume`, which CI runs too.
import { expect, it, jest } from '@jest/globals';
import type { Engine } from '../../lib/engine/engine.js';
import { ENGINE } from '../../lib/nest/tokens.js';
import { boot } from '../support/app.js';
import { bootBoard } from './board.js';

it('the board reads only one page of a million messages', async () => {
  const { app, mq, view } = await bootBoard(boot, { queues: { q: {} } });
  for (let i = 0; i < 100; i++) await mq.publishMany('q', Array(10_000).fill({ data: i }));
  const scan = jest.spyOn(app.get<Engine>(ENGINE).queues.find('q').backend, 'scan');
  const { counts, jobs } = await view('q', 'waiting', 100_000);
  expect([counts.waiting, jobs.at(-1).id]).toEqual([1_000_000, '1000000']);
  expect(scan.mock.calls).toEqual([['ready', 999_990, 10, expect.any(Function)]]);
}, 120_000);
