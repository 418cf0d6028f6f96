import { expect, it } from '@jest/globals';
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileBackend } from '../../lib/index.js';
import { boot, cleanUp, tempDir } from '../support/app.js';
import { asRoot, onUnix } from '../support/programs.js';
import { runOnce } from './processes.js';

const NOBODY = 65534;
const isRoot = process.getuid?.() === 0;
const modeOf = (...path: string[]) => (fs.statSync(join(...path)).mode & 0o777).toString(8);
const everything = (dir: string) => ['.', ...(fs.readdirSync(dir, { recursive: true }) as string[])];

async function write(dir: string, value = 'a') {
  const running = await boot({ backend: fileBackend({ dir }), queues: { q: {} } });
  await running.mq.publish('q', value);
  await running.set.claim(value);
  return running;
}

const use = async (dir: string, value?: string) => (await write(dir, value)).app.close();

onUnix().describe('the permissions of a data folder', () => {
  it('are private if the library made it, and git ignores it', async () => {
    const project = tempDir();
    const dir = join(project, 'var', 'data');
    await use(dir);
    expect(new Set(everything(dir).map((name) => modeOf(dir, name)))).toEqual(new Set(['700', '600']));
    const git = (...args: string[]) => execFileSync('git', args, { cwd: project, stdio: 'pipe' });
    git('init');
    expect(`${git('status', '--porcelain')}`).toBe('');
  });

  it('stay as they are if the user made it, and pass to new files for its group alone', async () => {
    const dir = tempDir();
    fs.chmodSync(dir, 0o755);
    await use(dir);
    const group = (mode: number) => (mode & ~process.umask()).toString(8);
    expect([modeOf(dir), modeOf(dir, 'log'), modeOf(dir, 'sets/default.txt')]).toEqual([
      '755',
      group(0o750),
      group(0o640),
    ]);
    expect(fs.readdirSync(dir)).not.toContain('.gitignore');

    fs.chmodSync(join(dir, 'sets/default.txt'), 0o664);
    await use(dir, 'b');
    expect(modeOf(dir, 'sets/default.txt')).toBe('664');
  });

  it('need not allow its parent to be listed', async () => {
    const home = tempDir();
    fs.mkdirSync(join(home, 'data'));
    if (isRoot) fs.chownSync(join(home, 'data'), NOBODY, NOBODY);
    fs.chmodSync(home, 0o311);
    cleanUp(() => fs.chmodSync(home, 0o700));
    const { answer } = await runOnce(home, 'handle', { user: isRoot && NOBODY, messages: [['a', 'a1']] });
    expect(answer).toEqual({ left: [] });
  });
});

asRoot().describe("root, in another user's folder", () => {
  function scene() {
    const [dir, vault] = [tempDir(), tempDir()];
    fs.chownSync(dir, NOBODY, NOBODY);
    fs.writeFileSync(join(vault, 'secret'), 'secret\n');
    const plant = (name: string, target: string) => {
      fs.mkdirSync(join(dir, name, '..'), { recursive: true });
      fs.symlinkSync(join(vault, target), join(dir, name));
      fs.lchownSync(join(dir, name), NOBODY, NOBODY);
    };
    const vaultState = () => [
      everything(vault).map((name) => [name, fs.statSync(join(vault, name)).uid]),
      fs.readFileSync(join(vault, 'secret'), 'utf8'),
    ];
    return { dir, vault, plant, vaultState };
  }

  it('gives that user what it makes', async () => {
    const { dir } = scene();
    const { app } = await write(join(dir, 'data'));
    const notTheirs = () =>
      everything(dir).filter((name) => {
        const stats = fs.statSync(join(dir, name));
        // Anyone may connect to the socket, and removing it takes only its folder.
        return !stats.isSocket() && (stats.uid !== NOBODY || stats.gid !== NOBODY);
      });
    expect(notTheirs()).toEqual([]);
    await app.close();
    expect(notTheirs()).toEqual([]);
  });

  it.each([
    ['log', '.'],
    ['sets', '.'],
    ['log/000000000001.log', 'secret'],
    ['sets/default.txt', 'secret'],
    ['sets/default.1.journal', 'secret'],
  ])("refuses the user's link from %s to what is not theirs", async (name, target) => {
    const { dir, plant, vaultState } = scene();
    const before = vaultState();
    plant(name, target);
    await expect(use(dir)).rejects.toThrow('root does not follow');
    expect(vaultState()).toEqual(before);
  });

  it.each(['sets/default.tmp', 'newest-segment', 'lock.closing'])(
    'writes through no link at %s',
    async (name) => {
      const { dir, plant, vaultState } = scene();
      const before = vaultState();
      const { app } = await write(dir);
      fs.rmSync(join(dir, name), { force: true });
      plant(name, 'secret');
      await app.close();
      await use(dir, 'b');
      expect(vaultState()).toEqual(before);
    },
  );

  it("follows the user's link to what is theirs", async () => {
    const { dir, vault, plant } = scene();
    fs.chownSync(vault, NOBODY, NOBODY);
    plant('log', '.');
    await use(dir);
    expect(fs.statSync(join(vault, '000000000001.log')).uid).toBe(NOBODY);
  });
});
