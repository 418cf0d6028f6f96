// Runs the manual's `sh` blocks as they are printed.
import { expect, it } from '@jest/globals';
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { PermanentError } from '../../lib/index.js';
import { actor, owner } from '../guest/support.js';
import { range, tempDir } from '../support/app.js';
import { onUnix } from '../support/programs.js';
import { describeWithRedis } from '../support/redis.js';

const { bin } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
const pages = ['README.md', ...fs.readdirSync('docs').map((name) => `docs/${name}`)];
const blocks = pages
  .filter((page) => page.endsWith('.md'))
  .flatMap((page) => [...fs.readFileSync(page, 'utf8').matchAll(/^```(?:sh|bash|shell)\n([^]*?)^```$/gm)])
  .map(([, code]) => code);

/** How each block that is run here starts. */
const RUN = {
  backup: 'tar -czf',
  frozenBackup: 'kill -STOP',
  scripts: 'TINYMQ_GUEST=1',
  command: 'npx nestjs-tiny-mq status',
  move: 'npx nestjs-tiny-mq move',
};
/** These need a registry, Docker or a whole project. test/package, test/sample and test/observability stand in. */
const NOT_RUN = /^(npm (install|start) |docker run |OTEL_\w+=.* npm start$)/m;

const block = (start: string) => blocks.find((code) => code.startsWith(start))!;

/** A project's folder, where `npx` runs the built command and can fetch nothing. */
function project() {
  const cwd = tempDir();
  const npx = `npx() { [ "$1" = nestjs-tiny-mq ] && shift && "${process.execPath}" "${resolve(bin['nestjs-tiny-mq'])}" "$@"; }`;
  const sh = async (code: string, variables = {}) => {
    const env = { ...process.env, npm_config_update_notifier: 'false', ...variables };
    return (await promisify(execFile)('sh', ['-ec', `${npx}\n${code}`], { cwd, env })).stdout;
  };
  return { cwd, dir: join(cwd, '.tinymq'), sh };
}

it('leaves no block of commands out', () => {
  const unknown = blocks.filter(
    (code) => !NOT_RUN.test(code) && !Object.values(RUN).map(block).includes(code),
  );
  expect(unknown).toEqual([]);
});

onUnix().describe("the manual's commands", () => {
  const SETS = ['lock', 'locked-accounts', 'reserve', 'Bad words'];

  async function expectRestored(dir: string) {
    expect(fs.readdirSync(dir).filter((name) => /^(lock|reserve)/.test(name))).toEqual([]);
    const { mq, set, logs } = await owner(dir);
    for (const name of SETS) expect([...(await set.open(name))]).toEqual(['ann']);
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 'waiting' }]);
    expect(logs).toEqual([]);
  }

  it('back up and restore the folder of a stopped application', async () => {
    const { cwd, dir, sh } = project();
    const { app, mq, set } = await owner(dir);
    for (const name of SETS) (await set.open(name)).add('ann');
    await mq.publish('q', 'waiting');
    await app.close();
    await sh(block(RUN.backup));
    await expectRestored(join(cwd, 'restored'));
  });

  it('back up a running application, which then goes on', async () => {
    const { cwd, dir, sh } = project();
    const { child, run } = await actor(dir);
    await run(`
      const { mq, set } = await boot();
      for (const name of ${JSON.stringify(SETS)}) await (await set.open(name)).claim('ann');
      await mq.publish('q', 'waiting');`);
    await sh(block(RUN.frozenBackup), { PID: `${child.pid}` });
    await run(`await mq.publish('q', 'later');`);
    await sh(block(RUN.backup).split('\n')[1]);
    await expectRestored(join(cwd, 'restored'));
  });

  it("run a project's scripts as guests", async () => {
    const { cwd, sh } = project();
    const script = 'echo guest=$TINYMQ_GUEST';
    fs.writeFileSync(join(cwd, 'package.json'), JSON.stringify({ scripts: { seed: script, start: script } }));
    expect((await sh(block(RUN.scripts))).match(/^guest=.*/gm)).toEqual([
      'guest=1',
      'guest=1 --entryFile repl',
    ]);
  });

  it('show a dead message and retry it', async () => {
    const { dir, sh } = project();
    const { mq } = await owner(dir, { queues: { mail: {} } });
    await mq.publishMany(
      'mail',
      range(16).map((data) => ({ data, delayMs: 3_600_000 })),
    );
    const consumer = mq.consume('mail', () => Promise.reject(new PermanentError('no such address')));
    await mq.request('mail', 'seventeenth').catch(() => {});
    await consumer.stop();
    expect(await sh(block(RUN.command))).toContain('no such address');
    expect(await mq.get('mail', '17')).toMatchObject({ state: 'ready' });
  });

  describeWithRedis('with Redis', (redis) => {
    it('move a folder there', async () => {
      const { dir, sh } = project();
      const { app, mq } = await owner(dir);
      await mq.publish('q', 'waiting');
      await app.close();
      const command = block(RUN.move).replaceAll('redis://localhost:6379', redis.server.url);
      // It must reach no server but the test's.
      expect(new Set(command.match(/rediss?:\S+/g))).toEqual(new Set([redis.server.url]));
      await sh(command.replace('--prefix shop', `--prefix ${redis.prefix}`));
      const moved = await redis.boot({ queues: { q: {} } });
      expect(await moved.mq.list('q', 'ready')).toMatchObject([{ data: 'waiting' }]);
    });
  });
});
