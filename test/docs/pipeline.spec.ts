import { it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { compileSources, run } from '../support/typescript.js';

it("passes the test of the manual's pipeline", async () => {
  const [, source] = /^```ts\n([^]*?)^```$/m.exec(readFileSync('docs/pipelines.md', 'utf8'))!;
  const cwd = await compileSources({ 'pipeline.ts': source });
  await run(process.execPath, ['-e', "import('./pipeline.js').then((m) => m.testUpload())"], { cwd });
}, 120_000);
