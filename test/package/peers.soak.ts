// Part of `npm run soak install`, which CI runs too.
import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import { existsSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../support/app.js';
import { describeWith } from '../support/programs.js';
import { freePort, redisProgram } from '../support/redis-server.js';
import { ownServer } from '../support/redis.js';
import {
  documentedInstall,
  install,
  installWithPnpm,
  node,
  packedWorkshop,
  pinned,
  TIMEOUT_MS,
  tool,
} from './workshop.js';

jest.setTimeout(TIMEOUT_MS);

const NEST = ['@nestjs/common', '@nestjs/core', '@nestjs/platform-express'];
const OLDER_PEERS = ['bullmq@5.81.6', 'ioredis@4.31.0', '@bull-board/api@8.6.1'];

const workshop = packedWorkshop();

/** Each package in the application's lockfile, as `name@version`. */
const LOCKED = {
  npm(app: string) {
    const { packages } = JSON.parse(readFileSync(join(app, 'package-lock.json'), 'utf8'));
    return Object.keys(packages).map(
      (path) => `${path.split('node_modules/').at(-1)}@${packages[path].version}`,
    );
  },
  pnpm(app: string) {
    const [, packages] = readFileSync(join(app, 'pnpm-lock.yaml'), 'utf8').split(
      /^(?:packages|snapshots):$/m,
    );
    return [...packages.matchAll(/^ {2}'?([^\s']+)'?:$/gm)].map((match) => match[1]);
  },
};

// The tests of each application follow one another, as its owner's steps would.
describe.each([
  { manager: 'npm', add: install, type: 'module', nest: [...pinned('.', ...NEST), '@nestjs/bullmq@12.0.0'] },
  {
    manager: 'pnpm',
    add: installWithPnpm,
    type: 'commonjs',
    nest: [...pinned('test/nest11', ...NEST), '@nestjs/bullmq@11.0.5'],
  },
] as const)('with $manager, an application that has bullmq 5, ioredis 4 and bull-board 8', (setup) => {
  const { manager, add, type, nest } = setup;
  let app: string;
  beforeAll(async () => {
    app = await workshop.application(manager, type, [...nest, ...OLDER_PEERS], add);
  });

  it('gains only the package and its dependencies, and runs on the file backend', async () => {
    const before = LOCKED[manager](app);
    await add(app, workshop.tarball);
    const after = LOCKED[manager](app);
    expect(after).toEqual(expect.arrayContaining([...before, ...OLDER_PEERS]));
    const added = after.filter((spec) => !before.includes(spec)).map((spec) => spec.replace(/(.)@.*/, '$1'));
    expect(added.filter((name) => name !== 'luxon').sort()).toEqual(['cron-parser', 'nestjs-tiny-mq']);

    await tool(app, 'tsc', '--noCheck');
    expect(await node(tempDir(), join(app, 'dist/main.js'))).toBe('Hello, world\n');
  });

  it('is told which versions Redis and the dashboard need', async () => {
    const url = `redis://127.0.0.1:${await freePort()}`;
    await expect(node(app, 'dist/on-redis.js', url)).rejects.toThrow(
      'redisBackend() needs ioredis ^5.0 or ^6.0, but 4.31.0 is installed. Run: npm install ioredis@6',
    );
    await expect(node(app, 'dist/with-board.js')).rejects.toThrow(
      'TinyMqBoardModule needs @bull-board/api ^9.10, but 8.6.1 is installed. Run: npm install --save-exact',
    );
  });

  describe('after installing those', () => {
    beforeAll(async () => {
      await add(app, 'ioredis@6', ...documentedInstall('dashboard'));
      const [, example] = /^```ts\n([^]*?)^```$/m.exec(readFileSync('docs/dashboard.md', 'utf8'))!;
      writeFileSync(join(app, 'dashboard.ts'), example);
      await tool(app, 'tsc', '-p', 'tsconfig.peers.json');
    });

    it('has them linked to the package, which then needs no hoisting', () => {
      const neighbours = join(realpathSync(join(app, 'node_modules/nestjs-tiny-mq')), '..');
      const peers = ['ioredis', '@bull-board/api', '@bull-board/nestjs'];
      expect(peers.filter((name) => !existsSync(join(neighbours, name)))).toEqual([]);
    });

    it("serves the manual's dashboard", async () => {
      const { queues } = JSON.parse(await node(tempDir(), join(app, 'dist/serve-dashboard.js')));
      expect(queues).toMatchObject([{ name: 'shown' }]);
    });

    describeWith(redisProgram, 'on Redis', () => {
      it('runs beside @nestjs/bullmq', async () => {
        expect(LOCKED[manager](app).filter((spec) => spec.startsWith('bullmq@'))).toEqual([OLDER_PEERS[0]]);
        const { url } = await ownServer();
        expect(await node(app, 'dist/beside-bullmq.js', url)).toBe('start, BullMQ, tiny, BullMQ\n');
      });
    });
  });
});
