// Part of `npm run soak recipes`, which CI runs too.
import { expect, it } from '@jest/globals';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileSources, run } from '../support/typescript.js';

const MODULES = 'test/observability/node_modules';

/** The examples that begin with a file name, on every page but the one that recipes.soak.ts covers. */
const examples = readdirSync('docs')
  .filter((page) => page.endsWith('.md') && page !== 'observability.md')
  .flatMap((page) => [
    ...readFileSync(`docs/${page}`, 'utf8').matchAll(/^```ts\n\/\/ (\S+\.ts)\n([^]*?)^```$/gm),
  ])
  .map(([, name, code]) => [name, code]);

it("runs the manual's Vitest test and its GraphQL subscription", async () => {
  const dir = await compileSources(Object.fromEntries(examples), MODULES);
  cpSync('test/observability/programs', dir, { recursive: true });
  const [vitest, graphql] = await Promise.all([
    run(process.execPath, [
      `${MODULES}/vitest/vitest.mjs`,
      'run',
      '--root',
      dir,
      '--no-cache',
      '--reporter=json',
      '--silent=true',
      'spec.js',
    ]),
    run(process.execPath, [join(dir, 'try-graphql.js')], { env: {} }),
  ]);

  expect(JSON.parse(vitest.stdout)).toMatchObject({ numPassedTests: 2, numFailedTests: 0 });
  expect(JSON.parse(graphql.stdout)).toEqual([1, 3].map((id) => ({ orderPaid: { id, shop: 'north' } })));
}, 180_000);
