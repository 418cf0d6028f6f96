import { expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { InjectSet, PersistentSet, PersistentSetService, TinyMqModule } from '../../lib/index.js';
import { cleanUp, gate, range } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { SET_NAMES } from '../support/set-folder.js';

const VALUES = [
  '',
  ' ',
  'a',
  'A',
  'a ',
  'a\r\nb',
  '\ufeffa',
  '\x1e"a"',
  '\0',
  '\ud800',
  '\ud801',
  '123',
  'é',
  'e\u0301',
];
const withCode = (code: string) => expect.objectContaining({ code });

eachBackend('sets', ({ boot, persistent }) => {
  it('adds, finds, deletes and clears at once', async () => {
    const { set } = await boot();
    expect([set.add('a'), set.add('a'), set.has('a'), set.has('b')]).toEqual([true, false, true, false]);
    expect(set.addMany(new Set(['a', 'b', 'c']).values())).toBe(2);
    expect([set.delete('b'), set.delete('b')]).toEqual([true, false]);
    expect([set.size, [...set].sort()]).toEqual([2, ['a', 'c']]);
    set.clear();
    expect([set.size, set.has('a')]).toEqual([0, false]);
  });

  it('refuses what is not a string, and adds nothing of that call', async () => {
    const { set } = await boot();
    const invalid = withCode('INVALID_OPTION');
    for (const method of ['add', 'has', 'delete'] as const)
      expect(() => set[method](1 as never)).toThrow(invalid);
    for (const values of ['word', null, {}, ['a', undefined]]) {
      expect(() => set.addMany(values as never)).toThrow(invalid);
    }
    await expect(set.claim(null as never)).rejects.toEqual(invalid);
    for (const name of ['', 'x'.repeat(201)]) await expect(set.open(name)).rejects.toEqual(invalid);
    expect(set.size).toBe(0);
  });

  it('gives the same set to open and to InjectSet, and calls the service default', async () => {
    @Injectable()
    class Reader {
      constructor(@InjectSet('seen') readonly seen: PersistentSet) {}
    }
    const imports = [TinyMqModule.forFeature({ sets: ['seen'] })];
    const { app, set } = await boot({}, { imports, providers: [Reader] });
    expect(await set.open('seen')).toBe(app.get(Reader).seen);
    set.add('a');
    expect([...(await set.open('default'))]).toEqual(['a']);
    expect(app.get(Reader).seen.size).toBe(0);
  });

  it('lets exactly one caller claim a value, until it is deleted', async () => {
    const { set } = await boot();
    const claims = await Promise.all(range(50).map(() => set.claim('prize')));
    expect(claims.filter(Boolean)).toHaveLength(1);
    expect(set.has('prize')).toBe(true);
    set.delete('prize');
    expect(await set.claim('prize')).toBe(true);
    set.add('added');
    expect(await set.claim('added')).toBe(false);
  });

  it('flushes and closes under fake timers', async () => {
    const { app, set } = await boot();
    jest.useFakeTimers();
    cleanUp(() => jest.useRealTimers());
    set.add('a');
    await set.flush();
    expect(await set.claim('b')).toBe(true);
    set.add('c');
    await app.close();
  });

  it('gives ClosedError after close', async () => {
    const { app, set } = await boot();
    await app.close();
    const calls = [() => set.add('a'), () => set.has('a'), () => set.delete('a'), () => set.addMany([])];
    for (const call of [...calls, () => set.clear(), () => set.size, () => [...set]]) {
      expect(call).toThrow(withCode('CLOSED'));
    }
    for (const call of [() => set.claim('a'), () => set.flush(), () => set.open('b')]) {
      await expect(call()).rejects.toEqual(withCode('CLOSED'));
    }
  });

  if (!persistent) return;

  it('keeps any values, deletions and clears across restarts', async () => {
    const values = [...VALUES, 'long'.repeat(100_000)];
    const first = await boot();
    first.set.addMany(['cleared']);
    await first.set.flush();
    first.set.clear();
    first.set.addMany([...values, 'deleted']);
    await first.app.close();
    const second = await boot();
    expect(second.set.delete('deleted')).toBe(true);
    await second.app.close();
    expect([...(await boot()).set].sort()).toEqual(values.sort());
  });

  it('keeps sets of any names apart', async () => {
    const first = await boot();
    for (const name of SET_NAMES) (await first.set.open(name)).add(name);
    await first.app.close();
    const { set } = await boot();
    for (const name of SET_NAMES) expect([...(await set.open(name))]).toEqual([name]);
  });

  it('keeps what handlers and hooks add during shutdown', async () => {
    const [started, release] = [gate(), gate()];
    @Injectable()
    class Late {
      constructor(private readonly set: PersistentSetService) {}

      onModuleDestroy() {
        this.set.add('hook');
      }
    }
    const { app, mq, set } = await boot({ sets: { flushIntervalMs: 3_600_000 } }, { providers: [Late] });
    mq.consume('q', async () => {
      started.open();
      await release.opened;
      set.add('handler');
    });
    await mq.publish('q', 1);
    await started.opened;
    const closing = app.close();
    release.open();
    await closing;
    expect([...(await boot()).set].sort()).toEqual(['handler', 'hook']);
  });
});
