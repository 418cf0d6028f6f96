// Runs `npm ci` in each folder named, unless its dependencies are already there.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

for (const folder of process.argv.slice(2)) {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const names = Object.keys({ ...dependencies, ...devDependencies });
  if (!names.every((name) => existsSync(join(folder, 'node_modules', name)))) {
    execSync('npm ci --include=dev --ignore-scripts --prefer-offline --no-audit --no-fund', {
      cwd: folder,
      stdio: 'inherit',
    });
  }
}
