import { describe, expect, it } from '@jest/globals';
import { fileBackend } from '../../lib/index.js';
import { boot, tempDir } from '../support/app.js';
import { run } from '../support/typescript.js';

async function play(scene: string, dir = tempDir()) {
  const { stdout } = await run(process.execPath, ['test/support/exiting-app.js', scene, dir], {
    timeout: 20_000,
  });
  return JSON.parse(stdout);
}

describe('the process', () => {
  it('ends after close(), with no file, socket or signal handler left', async () => {
    expect(await play('closed')).toEqual([]);
  });

  it('ends after another provider fails the boot, once its changes are stored', async () => {
    const dir = tempDir();
    expect(await play('failed', dir)).toBe('Error: no database');
    const { set, mq } = await boot({ backend: fileBackend({ dir }), queues: { q: {} } });
    expect([[...set], (await mq.stats('q')).delayed]).toEqual([['kept'], 1]);
  });

  it('stays for a delayed message whose consumer has started, and then ends', async () => {
    expect(await play('delayed')).toBe('handled');
  });
});
