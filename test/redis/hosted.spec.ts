import { expect, it } from '@jest/globals';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { PROGRAM } from '../../lib/backend/redis/program.lua.js';
import { boot, gate, until } from '../support/app.js';
import { describeWith, needing } from '../support/programs.js';
import { Proxy } from '../support/proxy.js';
import { isRedis6, redisProgram } from '../support/redis-server.js';
import { startNode } from '../support/redis-topologies.js';

describeWith(redisProgram, 'a hosted server', () => {
  it("may forbid TIME, and times are still by the server's clock", async () => {
    const { server, client } = await startNode('--rename-command', 'TIME', '');
    const { mq, logs, seen } = await boot({ backend: redisBackend({ url: server.url }) });
    const release = gate();
    const before = Date.now();
    mq.consume('q', ({ data }) => data && release.opened, { timeoutMs: 20, attempts: 1 });
    await mq.publishMany(
      'q',
      [true, false].map((data) => ({ data, group: 'g' })),
    );
    await seen('dead');
    const { untilMs } = JSON.parse((await client.hvals('{tinymq}:consumers'))[0]);
    expect(untilMs - 30_000).toBeGreaterThanOrEqual(before);
    expect(untilMs - 30_000).toBeLessThanOrEqual(Date.now());
    release.open();
    await mq.idle();
    await seen('completed');
    expect(await client.pttl('{tinymq}:format')).toBe(-1);
    expect(logs.filter((line) => line.includes('Redis'))).toEqual([]);
  });

  it('may lack the commands of Redis 6.2', async () => {
    const flags = ['GETEX', 'GETDEL'].flatMap((name) => ['--rename-command', name, '']);
    const { server, client } = await startNode(...flags);
    const { mq, logs } = await boot({ backend: redisBackend({ url: server.url }) });
    mq.consume<string>('q', ({ data }) => data.length);
    expect(await mq.request('q', 'x'.repeat(300_000))).toBe(300_000);
    await until(async () => (await client.keys('*:upload')).length === 0);
    expect(logs).toEqual([]);
  });

  needing('Redis 7', !isRedis6).it('is sent no command newer than 6.0 by the script', async () => {
    const { client } = await startNode();
    const words = new Set(PROGRAM.source.match(/(?<=['"])[A-Z]{3,}(?=['"])/g));
    const docs = (await client.call('COMMAND', 'DOCS', ...words)) as unknown[];
    const since = (fields) => fields[fields.indexOf('since') + 1];
    const versions = docs.flatMap((fields, i) => (i % 2 ? `${docs[i - 1]} ${since(fields)}` : []));
    expect(versions).toContain('lpos 6.0.6');
    expect(versions.filter((text) => !/ ([1-5]\.|6\.0\.)/.test(text))).toEqual([]);
    const newerOptions = ['GT', 'LT', 'BYSCORE', 'BYLEX', 'REV', 'EXAT', 'PXAT'];
    expect(newerOptions.filter((option) => PROGRAM.source.includes(`'${option}'`))).toEqual([]);
  });

  it('is refused by its version if it is older', async () => {
    const link = await Proxy.to((await startNode()).port);
    link.rewrite = (text) => text.replace(/redis_version:\d/, 'redis_version:5');
    await expect(boot({ backend: redisBackend({ url: link.url }) })).rejects.toMatchObject({
      code: 'UNSUPPORTED_FEATURE',
      message: expect.stringMatching(/is version 5\..*6\.0\.6 or later/),
    });
  });
});
