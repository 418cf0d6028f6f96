// Compiles lib/ twice: Nest 12 is ESM only, and Nest 11 under Jest can load only CommonJS.
// Checking types is left to `npm run typecheck`, since every start, test run and git install builds.
import { execFile } from 'node:child_process';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';

const require = createRequire(import.meta.url);
const read = (path) => readFileSync(path, 'utf8');

async function compile(outDir, ...flags) {
  rmSync(outDir, { recursive: true, force: true });
  const tsc = [require.resolve('typescript/bin/tsc'), '-p', 'tsconfig.build.json', '--noCheck'];
  await promisify(execFile)(process.execPath, [...tsc, '--outDir', outDir, ...flags]).catch((error) => {
    throw new Error(error.stdout || error.message);
  });
  cpSync('lib/common/load-cron-parser.cjs', join(outDir, 'common/load-cron-parser.cjs'));
}

/** CommonJS has no import.meta. `createRequire`, the only use we have for it, takes a path as well. */
function finishCommonJs() {
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  for (const name of readdirSync('dist/cjs', { recursive: true }).filter((name) => name.endsWith('.js'))) {
    const path = join('dist/cjs', name);
    writeFileSync(path, read(path).replaceAll('import.meta.url', '__filename'));
  }
}

/** Replaces the module that reads BullMQ's scripts with its result, so that no application needs bullmq. */
async function bundleBullScripts() {
  const file = 'backend/redis/script/bullmq.js';
  const values = Object.entries(await import(`../dist/esm/${file}`));
  const { version } = require('bullmq/package.json');
  const license = read(require.resolve('bullmq/LICENSE'));
  const notice = `${file} holds Lua scripts of BullMQ ${version}, under this license:\n\n${license}`;
  writeFileSync('dist/LICENSE.bullmq', notice);
  for (const [format, declare] of Object.entries({ esm: 'export const ', cjs: 'exports.' })) {
    // structuredClone throws for a function, which JSON would silently drop.
    const lines = values.map(
      ([name, value]) => `${declare}${name} = ${JSON.stringify(structuredClone(value))};\n`,
    );
    writeFileSync(`dist/${format}/${file}`, `/*! ${notice}*/\n${lines.join('')}`);
  }
}

await Promise.all([
  compile('dist/esm'),
  compile('dist/cjs', '--module', 'commonjs', '--moduleResolution', 'bundler'),
]);
// The command runs from the ES modules, and nothing imports it.
rmSync('dist/cjs/cli', { recursive: true });
chmodSync('dist/esm/cli/main.js', 0o755);
finishCommonJs();
await bundleBullScripts();
