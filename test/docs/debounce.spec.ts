import { expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import ts from 'typescript';
import { createTestKit } from '../../lib/testing/index.js';
import { boot, range } from '../support/app.js';

it("runs the manual's debounce after a pause, and each minute under steady updates", async () => {
  const [source] = /(?<=^export )async function reindexSoon[^]*?^}$/m.exec(
    readFileSync('docs/publishing.md', 'utf8'),
  )!;
  const reindexSoon = new Function(`${ts.transpile(source)} return reindexSoon;`)();
  const kit = createTestKit();
  const { mq } = await boot({}, { customise: (builder) => kit.apply(builder) });
  const runs: number[] = [];
  let second = 0;
  mq.consume('reindex', ({ data }) => void (data === 'doc' && runs.push(second)));
  for (const elapsed of range(300)) {
    if (elapsed <= 150) await reindexSoon(mq, 'doc');
    second++;
    await kit.advance(1000);
  }
  expect(runs).toEqual([60, 120, 155, 180]);
});
