import { expect, it } from '@jest/globals';
import { build } from 'esbuild';
import { join } from 'node:path';
import { tempDir } from '../support/app.js';
import { run } from '../support/typescript.js';

it('refuses enormous payloads within a heap of sixteen times the limit', async () => {
  const outfile = join(tempDir(), 'huge-payloads.cjs');
  await build({ entryPoints: ['test/support/huge-payloads.js'], outfile, bundle: true, platform: 'node' });
  const args = ['--max-old-space-size=64', outfile, `${4 << 20}`];
  const { stdout } = await run(process.execPath, args);
  expect(new Set(Object.values(JSON.parse(stdout)))).toEqual(new Set(['INVALID_PAYLOAD']));
});
