import { expect, it } from '@jest/globals';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { lockFolder } from '../../lib/backend/file/lock.js';
import { nextTurn } from '../../lib/common/runtime/time.js';
import { cleanUp, range, tempDir, until } from '../support/app.js';
import { asRoot, onLinux, onUnix } from '../support/programs.js';
import { actor, guest, lockFiles, owner, UNAVAILABLE } from './support.js';

const NOBODY = 65534;

onUnix().describe('a guest in a process of its own', () => {
  it('seeds a running server whose path is long, and ends by itself', async () => {
    const dir = join(tempDir(), '词'.repeat(70));
    const [server, script] = await Promise.all([
      actor(dir, { format: 'cjs' }),
      actor(dir, { guest: true, format: 'cjs' }),
    ]);
    const loaded = 'return Object.values(require.cache).some((module) => module.exports?.GuestServer)';
    await server.run('await boot()');
    await server.run("mq.consume('q', () => process.pid)");
    expect(await server.run(loaded)).toBe(false);
    await script.run('await boot()');
    expect(await script.run("mq.consume('q', () => 0); return mq.request('q', 1)")).toBe(server.child.pid);
    expect(await server.run(loaded)).toBe(true);
    await script.run('await app.close()');
    for (const { child, exited } of [script, server]) {
      child.disconnect();
      expect(await exited).toEqual([0, null]);
    }
    expect(lockFiles(dir)).toEqual([]);
  });

  it('lives through restarts and kills of the owner, and never keeps one out', async () => {
    const dir = tempDir();
    const [repl, ...servers] = await Promise.all([actor(dir, { guest: true }), actor(dir), actor(dir)]);
    const publish = () => repl.run("await mq.publish('q', 1); return (await mq.stats('q')).ready");
    await repl.run('await boot()');
    expect(await publish()).toBe(1);
    await servers[0].run('await boot()');
    expect(await publish()).toBe(2);

    // A suspended REPL holds up neither the shutdown nor the next boot, and then loses no call.
    repl.child.kill('SIGSTOP');
    const afterwards = publish();
    await servers[0].run('await app.close(); await boot()');
    repl.child.kill('SIGCONT');
    expect(await afterwards).toBe(3);

    const underWay = repl.run("await mq.request('q', 1)").catch((error) => error);
    expect(await publish()).toBe(5);
    await servers[0].kill();
    expect(await underWay).toMatchObject(UNAVAILABLE);
    expect(await publish()).toBe(6);

    // Nor does one that served itself and has gone quiet.
    await until(() => lockFiles(dir).length === 0);
    repl.child.kill('SIGSTOP');
    await servers[1].run('await boot()');
    repl.child.kill('SIGCONT');
    expect(await publish()).toBe(7);
    await servers[1].kill();
    expect(await publish()).toBe(8);
    repl.child.disconnect();
    expect([await repl.exited, lockFiles(dir)]).toEqual([[0, null], []]);
  });

  it('is one of twenty that come and go while an application takes the folder', async () => {
    const dir = tempDir();
    const scripts = await Promise.all(range(4).map(() => actor(dir, { guest: true })));
    const work = `
      const five = await Promise.all([1, 2, 3, 4, 5].map(async () => {
        const { app, mq, set } = await boot();
        let won = 0;
        for (let i = 0; i < 30; i++) {
          await mq.publish('q', i);
          won += await set.claim(String(i));
        }
        await app.close();
        return won;
      }));
      return five.reduce((sum, won) => sum + won);`;
    const done = Promise.all(scripts.map(({ run }) => run(work) as Promise<number>));
    await until(() => fs.existsSync(join(dir, 'log')));
    const { mq, set, logs } = await owner(dir);
    expect((await done).reduce((sum, won) => sum + won)).toBe(30);
    expect([(await mq.stats('q')).ready, set.size, logs]).toEqual([600, 30, []]);
  });

  it('gives up on a frozen owner, though not on one that is slow to answer, and goes on later', async () => {
    const [dir, calm] = [tempDir(), tempDir()];
    const [server, patientServer] = await Promise.all([actor(dir), owner(calm)]);
    await server.run('await boot()');
    const [{ mq }, patient] = [await guest(dir), await guest(calm)];
    const seeder = await guest(dir);
    const slow = patient.mq.request('q', 'answered');
    server.child.kill('SIGSTOP');
    // An owner stores these in one step, during which it is as silent.
    const seeded = seeder.mq.publishMany('q', Array(100_001).fill({ data: 'x'.repeat(50) }));
    await nextTurn().then(nextTurn);
    const frozen = { ...UNAVAILABLE, message: expect.stringMatching(`pid ${server.child.pid}.*paused`) };
    expect(await Promise.allSettled([mq.stats('q'), guest(dir)])).toMatchObject([
      { reason: frozen },
      { reason: frozen },
    ]);
    server.child.kill('SIGCONT');
    expect((await seeded).length).toBe(100_001);
    expect(await mq.publish('q', 1)).toMatchObject({ id: '100002' });
    patientServer.mq.consume('q', ({ data }) => data);
    expect([await slow, lockFiles(dir)]).toEqual(['answered', ['lock', 'lock.owner']]);
  });

  it('says so when the owner is of a release without guests', async () => {
    const dir = tempDir();
    const lock = await lockFolder(dir, 0);
    cleanUp(() => lock.release());
    fs.rmSync(join(dir, 'lock.owner'));
    await expect(guest(dir)).rejects.toMatchObject({
      ...UNAVAILABLE,
      message: expect.stringMatching('without guests'),
    });
  });

  asRoot().it(
    'leaves the folder to its user when run as root, and is refused if it may not write',
    async () => {
      const dir = tempDir();
      fs.chownSync(dir, NOBODY, NOBODY);
      fs.chmodSync(dir, 0o755);
      const [server, other] = await Promise.all([actor(dir), actor(dir, { guest: true })]);
      const root = await guest(dir);
      await root.mq.publish('q', 1);
      await root.set.claim('a');
      // The package may lie where these users cannot read it, so what they will load is loaded first.
      const become = (uid: number) =>
        `await import('../../dist/esm/chunks/guest-storage.js'); process.setgid(${NOBODY}); process.setuid(${uid});`;
      await server.run(`${become(NOBODY)} await boot()`);
      await root.mq.publish('q', 2);
      expect(await server.run("return [(await mq.stats('q')).ready, set.has('a')]")).toEqual([2, true]);

      await expect(other.run(`${become(NOBODY - 1)} await boot()`)).rejects.toMatchObject({
        code: 'STORAGE',
        message: expect.stringContaining('read and write'),
      });
      await server.run('await app.close()');
      await root.mq.publish('q', 3);
      await root.app.close();
      const names = fs.readdirSync(dir, { recursive: true }) as string[];
      expect(names.filter((name) => fs.statSync(join(dir, name)).uid !== NOBODY)).toEqual([]);
    },
  );

  onLinux().it('reaches an owner that has the fallback lock', async () => {
    const dir = tempDir();
    const server = await actor(dir);
    await server.run(`
      const { prototype } = require('node:net').Server, { listen } = prototype;
      prototype.listen = function (options, done) {
        return listen.call(this, options.path.startsWith('\\0') ? options : { path: ${JSON.stringify(dir)} }, done);
      };
      await boot();`);
    expect(fs.readdirSync(join(dir, 'lock'), { withFileTypes: true })[0].isDirectory()).toBe(true);
    await (await guest(dir)).mq.publish('q', 1);
    expect(await server.run("return mq.stats('q')")).toMatchObject({ ready: 1 });
  });
});
