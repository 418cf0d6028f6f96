import { expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { compileSources } from '../support/typescript.js';

it.each([
  ['typed-names', 'ts'],
  ['typed-names', 'cts'],
  ['untyped-names', 'ts'],
])(
  '%s compiles as .%s, with errors exactly where it expects them',
  async (name, extension) => {
    const source = readFileSync(`test/types/${name}.ts`, 'utf8');
    await expect(compileSources({ [`${name}.${extension}`]: source })).resolves.toBeDefined();
  },
  120_000,
);
