import { expect, it, jest } from '@jest/globals';
import { Phase } from '../../lib/backend/backend.js';
import { LocalStorage } from '../../lib/backend/local/local-storage.js';
import { gate, tempDir, until } from '../support/app.js';
import { HOUR } from '../support/messages.js';
import { guest, owner } from './support.js';

const patient = { shutdown: { drainMs: 60_000, graceMs: 60_000 } };

it.each(['running', 'ready'])(
  'a closing guest waits for the answer to a request that is %s',
  async (state) => {
    const dir = tempDir();
    const [server, { mq, app }] = [await owner(dir), await guest(dir, patient)];
    const release = gate<string>();
    server.mq.consume('q', () => release.opened);
    if (state === 'ready') await mq.publish('q', 0);
    const looks = jest.spyOn(LocalStorage.prototype, 'startsInMs');
    const [answer, closed] = [mq.request('q', 1), app.close()];
    await until(() => looks.mock.calls.length > 3);
    looks.mockRestore();
    release.open('vector');
    expect(await answer).toBe('vector');
    await closed;
  },
);

it.each(['no owner', 'no consumer', 'a long delay'])(
  'a closing guest gives up a request with %s',
  async (why) => {
    const dir = tempDir();
    const server = await owner(dir);
    if (why === 'no owner') await server.app.close();
    if (why === 'a long delay') server.mq.consume('q', () => {});
    const { mq, app } = await guest(dir, patient);
    const answer = mq.request('q', 1, why === 'a long delay' ? { delayMs: HOUR } : {});
    await Promise.all([expect(answer).rejects.toMatchObject({ code: 'CLOSED' }), app.close()]);
  },
);

it('a closing owner answers the request that it is handling', async () => {
  const dir = tempDir();
  const [server, { mq }] = [await owner(dir), await guest(dir)];
  let closed: Promise<void> | undefined;
  server.mq.consume('q', async () => {
    closed = server.app.close();
    await until(() => server.phase() >= Phase.Draining);
    return 'vector';
  });
  expect(await mq.request('q', 1)).toBe('vector');
  await closed;
});
