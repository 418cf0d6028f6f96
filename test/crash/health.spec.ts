import { expect, it } from '@jest/globals';
import { rmSync } from 'node:fs';
import { fileBackend } from '../../lib/index.js';
import { boot, cleanUp, tempDir, until } from '../support/app.js';
import { onUnix } from '../support/programs.js';
import { openRig } from '../support/rig.js';
import { SimDisk } from '../support/sim-disk.js';

async function open() {
  const disk = new SimDisk();
  const rig = await openRig({ disk, queues: { q: {} }, segmentBytes: 1e6 });
  cleanUp(() => rig.engine.close());
  await rig.engine.booted();
  await rig.mq.publish('q', 'stored');
  return { disk, ...rig };
}

it('is down for as long as the disk is full, with no publish to show it, and logs that once', async () => {
  const { disk, mq, logs, commit, messages } = await open();
  disk.full = true;
  for (let i = 0; i < 3; i++) {
    expect(await mq.health()).toEqual({ status: 'down', reason: expect.stringContaining('ENOSPC') });
    await commit();
  }
  expect(logs).toHaveLength(1);
  disk.full = false;
  expect(await mq.health()).toEqual({ status: 'up' });
  expect(await messages()).toMatchObject([{ data: 'stored' }]);
});

it('is down while syncs fail', async () => {
  const { disk, mq, sync } = await open();
  disk.onCall = (call) => (call === 'sync' ? 'EIO' : undefined);
  await sync();
  expect(await mq.health()).toMatchObject({ status: 'down' });
  disk.onCall = () => {};
  expect(await mq.health()).toEqual({ status: 'up' });
});

it('is down while the changes to a set cannot be stored', async () => {
  const { disk, mq, set } = await open();
  disk.onCall = (call) => (call === 'create' ? 'EIO' : undefined);
  set.add('word');
  await set.flush().catch(() => {});
  expect(await mq.health()).toEqual({ status: 'down', reason: expect.stringContaining('set') });
  disk.onCall = () => {};
  await set.flush();
  expect(await mq.health()).toEqual({ status: 'up' });
});

// Windows does not let the lock be deleted.
onUnix().it('is down once the folder is deleted, and the boot has named that folder', async () => {
  const dir = tempDir();
  const { mq, infos } = await boot({ backend: fileBackend({ dir }) });
  expect(infos).toEqual([expect.stringContaining(`the new folder ${JSON.stringify(dir)}`)]);
  expect(await mq.health()).toEqual({ status: 'up' });
  rmSync(dir, { recursive: true });
  await until(async () => (await mq.health()).status === 'down');
  expect(await mq.health()).toEqual({ status: 'down', reason: expect.stringContaining(dir) });
});
