import { describe, expect, it } from '@jest/globals';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { within } from '../../lib/common/runtime/time.js';
import { fileBackend } from '../../lib/index.js';
import { boot, compile, gate, tempDir } from '../support/app.js';

const at = (dir: string) => ({ backend: fileBackend({ dir, lockTimeoutMs: 20 }) });

describe('applications that want one data folder', () => {
  it('refuses the second, and leaves the first its folder', async () => {
    const dir = tempDir();
    const first = await boot(at(dir));
    await expect(boot(at(dir))).rejects.toMatchObject({ code: 'DATA_DIR_LOCKED' });
    await expect(boot(at(dir))).rejects.toMatchObject({ code: 'DATA_DIR_LOCKED' });
    expect(await first.set.claim('a')).toBe(true);
    expect((await boot(at(tempDir()))).set.has('a')).toBe(false);
  });

  it('frees the folder when an application that was never initialised closes', async () => {
    const dir = tempDir();
    const { app, set } = await compile(at(dir));
    set.add('a');
    await app.close();
    expect((await boot(at(dir))).set.has('a')).toBe(true);
  });

  it('makes a restart wait past its timeout while the old application drains', async () => {
    const dir = tempDir();
    const old = await boot({ ...at(dir), shutdown: { drainMs: Infinity } });
    const release = gate();
    old.mq.consume('q', () => release.opened.then(() => old.set.add('finished')));
    await old.mq.publish('q', 1);
    const closing = old.app.close();
    const next = boot(at(dir));
    const early = await within(300, next).finally(release.open);
    await closing;
    expect([early, (await next).set.has('finished')]).toEqual([false, true]);
  });

  it('gives the folder to one cluster worker, and tells the other about Redis', async () => {
    const { stdout } = await promisify(execFile)(process.execPath, [
      'test/support/cluster-app.js',
      tempDir(),
    ]);
    expect(JSON.parse(stdout).sort()).toEqual([
      expect.stringMatching(/^DATA_DIR_LOCKED.*cluster mode.*redisBackend/s),
      'booted',
    ]);
  });
});
