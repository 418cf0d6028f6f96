import { expect, it } from '@jest/globals';
import { run } from '../../lib/cli/run.js';
import { fileBackend, type Middleware } from '../../lib/index.js';
import { bootBoard } from '../board/board.js';
import { boot, tempDir } from '../support/app.js';

it("shows a message's parts and parent on the command and the dashboard, and traces them to one publish", async () => {
  const dir = tempDir();
  const trace: Middleware = { publish: (call, next) => ((call.headers.trace = call.name), next()) };
  const options = { backend: fileBackend({ dir }), queues: { whole: {}, part: {} }, middleware: [trace] };
  const { mq, view, call } = await bootBoard(boot, options);
  await mq.publish('whole', 0, { parts: [1, 2].map((data) => ({ queue: 'part', data })) });
  await mq.cancel('part', '3');
  expect((await mq.get('part', '2'))!.headers).toEqual({ trace: 'whole' });

  const lines: string[] = [];
  await run(['show', 'whole', '1', '--dir', dir], (line) => void lines.push(line));
  await run(['list', 'part', 'ready', '--dir', dir], (line) => void lines.push(line));
  expect(lines.join('\n')).toMatch(
    /parts +0 of 2 completed, 0 dead, 1 removed[^]*Part of message 1 of queue "whole"/,
  );

  const [[parent], [part]] = [(await view('whole')).jobs, (await view('part')).jobs];
  expect(parent).toMatchObject({ progress: 0, opts: { parts: { total: 2, removed: 1 } } });
  expect(part.opts.parent).toEqual({ queue: 'whole', id: '1' });
  expect(await call('POST', 'queues/part/add', { data: 1, options: part.opts })).toMatchObject({
    status: 200,
  });
  expect(await call('POST', 'queues/whole/add', { data: 0, options: parent.opts })).toMatchObject({
    status: 400,
  });
});
