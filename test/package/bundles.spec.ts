import { describe, expect, it } from '@jest/globals';
import { readdirSync, readFileSync } from 'node:fs';
import { node, ROOT } from './workshop.js';

describe.each([
  ['esm', '(name) => import(name)'],
  ['cjs', 'require'],
])('the bundles as %s', (format, load) => {
  /** Runs `code` in a process that has the built package as `tiny`, and gives what it returns. */
  async function evaluate(code: string) {
    const program = `
      const load = ${load};
      Promise.resolve(load('nestjs-tiny-mq'))
        .then(async (tiny) => { ${code} })
        .then((value) => console.log(JSON.stringify(value)));`;
    return JSON.parse(await node(ROOT, '--no-warnings', '-e', program));
  }

  it('load cron-parser with the first cron expression', async () => {
    const loaded = await evaluate(`
      const loaded = () => require.resolve('cron-parser') in require.cache;
      const { NestFactory } = await load('@nestjs/core');
      const root = tiny.TinyMqModule.forRoot({ backend: tiny.memoryBackend(), queues: { q: {} } });
      const app = await NestFactory.createApplicationContext(root, { logger: false });
      const before = loaded();
      await app.get(tiny.MqService).schedule('q', 'yearly', { cron: '0 0 1 1 *' });
      await app.close();
      return [before, loaded()];`);
    expect(loaded).toEqual([false, true]);
  });

  it("throw the main entry point's errors from another one", async () => {
    const error = await evaluate(`
      const { createTestKit } = await load('nestjs-tiny-mq/testing');
      try {
        createTestKit({ autoStart: 1 });
      } catch (error) {
        return { shared: error instanceof tiny.TinyMqError, stack: error.stack };
      }`);
    expect(error).toEqual({
      shared: true,
      stack: expect.stringMatching(/^InvalidOptionError.*createTestKit \(/s),
    });
  });

  it('keep the name of each function and class that clashes with another', () => {
    const code = readdirSync(`dist/${format}`, { recursive: true, encoding: 'utf8' })
      .filter((name) => name.endsWith('.js'))
      .map((name) => readFileSync(`dist/${format}/${name}`, 'utf8'))
      .join('\n');
    const names = (pattern: RegExp) => [...code.matchAll(pattern)].map((match) => match[1]);
    const numbered = names(/\b(?:function\*?|class) (\w+\$\d+)/g);
    expect(names(/defineProperty\((\w+\$\d+), 'name'/g)).toEqual(expect.arrayContaining(numbered));
  });
});
