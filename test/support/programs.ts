import { describe, it } from '@jest/globals';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Set by `npm run test:fast` and `npm run test:files`, which need no Redis. */
export const { ONLY_BACKEND } = globalThis as { ONLY_BACKEND?: 'memory' | 'file' };

export interface Program {
  name: string;
  /** Where it is, or `undefined` if it is not installed. */
  path: string | undefined;
}

function isExecutable(path: string) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Looks on PATH for the first of the names. */
export function findProgram(...names: string[]): Program {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const files = names.map((name) => (process.platform === 'win32' ? `${name}.exe` : name));
  const paths = files.flatMap((file) => folders.map((folder) => join(folder, file)));
  return { name: names[0], path: paths.find(isExecutable) };
}

/** A suite that needs a program. Without it the suite fails under CI, and elsewhere is skipped aloud. */
export function describeWith(program: Program, title: string, suite: () => void) {
  if (program.path) return describe(title, suite);
  const missing = `${program.name} is not installed`;
  if (process.env.CI) {
    return it(title, () => {
      throw new Error(`${missing}, and CI may not skip what needs it.`);
    });
  }
  process.stderr.write(`Skipped "${title}": ${missing}.\n`);
  describe.skip(title, suite);
}

/** `it` and `describe` for what only some systems can run. Elsewhere they skip aloud. */
export function needing(what: string, has: boolean) {
  if (has) return { it, describe };
  process.stderr.write(`Skipped the tests that need ${what}.\n`);
  return { it: it.skip, describe: describe.skip };
}

export const onUnix = () => needing('Unix', process.platform !== 'win32');
export const onLinux = () => needing('Linux', process.platform === 'linux');
export const asRoot = () => needing('root', process.getuid?.() === 0);
