import { expect, it } from '@jest/globals';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { VERSION } from '../../lib/common/version.js';

it.each(['esm', 'cjs'])(
  'shares services and errors between an %s application and the other build',
  (build) => {
    const printed = execFileSync(process.execPath, ['test/support/both-builds.js', build], {
      encoding: 'utf8',
    });
    expect(JSON.parse(printed)).toEqual({
      twoBuilds: true,
      injected: [true, true, true],
      set: true,
      answer: 'caught',
      classes: [['RetryLater', 'TinyMqError'], ['PermanentError', 'TinyMqError'], [], []],
      namesake: false,
    });
  },
);

it('has the version of package.json in lib/common/version.ts', () => {
  expect(VERSION).toBe(JSON.parse(readFileSync('package.json', 'utf8')).version);
});
