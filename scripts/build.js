// Compiles lib/ twice: Nest 12 is ESM only, and Nest 11 under Jest can load only CommonJS.
// Checking types is left to `npm run typecheck`, since every start, test run and git install builds.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

function compile(outDir, ...flags) {
  rmSync(outDir, { recursive: true, force: true });
  const args = [tsc, '-p', 'tsconfig.build.json', '--outDir', outDir, '--noCheck', ...flags];
  execFileSync(process.execPath, args, { stdio: 'inherit' });
}

compile('dist/esm');
compile('dist/cjs', '--module', 'commonjs', '--moduleResolution', 'bundler');
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
