import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** Keeps imports pointing one way: the files may not import from the folders named, nor from Nest. */
function layer(files, ...folders) {
  const patterns = [{ regex: '^@nestjs/' }, { regex: `^\\.\\./(.*/)?(${folders.join('|')})/` }];
  return { files, rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

const outer = ['nest', 'testing', 'bull-board', 'otel', 'cli'];
const engine = ['engine', 'guest', 'queue', 'topic', 'set'];

export default defineConfig(
  { ignores: ['dist', 'coverage', 'test/fixtures', '**/node_modules'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // What a handler threw, or a signal was aborted with, is passed on as it is.
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
      // An async method without await turns a failed check into a rejection.
      '@typescript-eslint/require-await': 'off',
    },
  },
  {
    // These types look redundant only until an application extends TinyMqQueues or TinyMqTopics.
    files: ['lib/types/names.ts', 'lib/nest/decorators.ts', 'lib/testing/test-kit.ts'],
    rules: {
      '@typescript-eslint/no-duplicate-type-constituents': 'off',
      '@typescript-eslint/no-redundant-type-constituents': 'off',
      '@typescript-eslint/no-unnecessary-type-assertion': 'off',
    },
  },
  layer(['lib/common/**', 'lib/types/**'], ...outer, ...engine, 'backend'),
  layer(['lib/backend/**'], ...outer, ...engine),
  // This folder has a queue/ of its own, one step up.
  layer(['lib/backend/redis/consume/**'], ...outer, 'engine', 'guest', '\\.\\./queue', 'topic', 'set'),
  layer(['lib/backend/redis/{connection,script}/**'], ...outer, ...engine, 'consume'),
  layer(['lib/{queue,topic,set}/**'], ...outer, 'guest', 'local', 'memory', 'file', 'redis'),
  layer(['lib/guest/**'], ...outer, 'engine', 'local', 'memory', 'redis'),
  layer(['lib/engine/**'], ...outer, 'local', 'memory', 'file', 'redis'),
  layer(['lib/cli/**'], 'nest', 'testing', 'bull-board'),
);
