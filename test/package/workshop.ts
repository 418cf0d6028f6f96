import { afterAll, beforeAll } from '@jest/globals';
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const TIMEOUT_MS = 600_000;
const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** Gives all that the program printed. Rejects if it fails, or does not end by itself. */
export function run(cwd: string, program: string, ...args: string[]) {
  // Git sets GIT_DIR and the like for a hook, and they would point these commands at the checkout.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(GIT_|NODE_PATH|FORCE_COLOR)/.test(name),
  );
  const options = { cwd, env: { ...Object.fromEntries(inherited), NO_COLOR: '1' }, timeout: TIMEOUT_MS / 2 };
  return new Promise<string>((resolve, reject) => {
    execFile(program, args, options, (error, stdout, stderr) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout + stderr),
    );
  });
}

export const node = (cwd: string, ...args: string[]) => run(cwd, process.execPath, ...args);

/** Runs one of the checkout's development tools. */
export const tool = (cwd: string, name: string, ...args: string[]) =>
  node(cwd, join(ROOT, 'node_modules/.bin', name), ...args);

export const install = (cwd: string, ...specs: string[]) =>
  run(cwd, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...specs);

/** With pnpm at its strictest: a package sees only what it declares, and a peer conflict is an error. */
export const installWithPnpm = (cwd: string, ...specs: string[]) =>
  tool(
    cwd,
    'pnpm',
    'add',
    '--prefer-offline',
    '--config.hoist=false',
    '--strict-peer-dependencies',
    ...specs,
  );

/** The arguments of the first `npm install` on a page of the manual. */
export function documentedInstall(page: string) {
  return /^npm install (.*)$/m.exec(readFileSync(join(ROOT, `docs/${page}.md`), 'utf8'))![1].split(' ');
}

/** The versions that `folder` has installed, which npm's cache therefore holds. */
export function pinned(folder: string, ...names: string[]) {
  return names.map((name) => {
    const manifest = readFileSync(join(ROOT, folder, 'node_modules', name, 'package.json'), 'utf8');
    return `${name}@${JSON.parse(manifest).version}`;
  });
}

/** A temporary folder with a copy of the checkout, so that no `prepare` rebuilds the dist that tests use. */
export class Workshop {
  readonly dir = realpathSync(mkdtempSync(join(tmpdir(), 'tinymq-package-')));
  readonly source = join(this.dir, 'source');
  /** Where `npm pack` puts it. */
  readonly tarball = join(this.dir, `${MANIFEST.name}-${MANIFEST.version}.tgz`);

  constructor() {
    const filter = (path: string) => !['node_modules', '.git', '.tinymq'].includes(basename(path));
    cpSync(ROOT, this.source, { recursive: true, filter });
    symlinkSync(join(ROOT, 'node_modules'), join(this.source, 'node_modules'));
  }

  /** Commits the copy, which leaves dist out, and gives its URL. */
  async commit() {
    const git = (...args: string[]) => run(this.source, 'git', ...args);
    await git('init');
    await git('add', '.');
    const settings = ['user.name=test', 'user.email=test@example.invalid', 'commit.gpgsign=false'];
    await git(...settings.flatMap((setting) => ['-c', setting]), 'commit', '--no-verify', '-qm', 'Test');
    return `git+file://${this.source}`;
  }

  /** Makes an application of the files in `app/`. */
  async application(name: string, type: 'module' | 'commonjs', specs: string[], add = install) {
    const dir = join(this.dir, name);
    cpSync(join(ROOT, 'test/package/app'), dir, { recursive: true });
    writeFileSync(join(dir, 'package.json'), JSON.stringify({ name, type, private: true }));
    await add(dir, ...specs, ...pinned('.', '@types/node', 'reflect-metadata', 'rxjs'));
    return dir;
  }

  remove() {
    rmSync(this.dir, { recursive: true, force: true });
  }
}

/** A workshop for all the tests of a file, with the tarball packed before the first. */
export function packedWorkshop() {
  const workshop = new Workshop();
  beforeAll(() =>
    run(workshop.source, 'npm', 'pack', '--ignore-scripts', '--pack-destination', workshop.dir),
  );
  afterAll(() => workshop.remove());
  return workshop;
}
