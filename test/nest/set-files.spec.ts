import { describe, expect, it } from '@jest/globals';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileBackend, TinyMqModule } from '../../lib/index.js';
import { boot, gate } from '../support/app.js';
import { SetFolder } from '../support/set-folder.js';

const at = ({ dir }: SetFolder) => ({
  backend: fileBackend({ dir, lockTimeoutMs: 0 }),
  sets: { flushIntervalMs: 3_600_000 },
});

describe("an application's set files", () => {
  it('may be a word list, which has the changes after a shutdown', async () => {
    const folder = new SetFolder().put('default.txt', '\ufeffapple\r\npear');
    const { app, set } = await boot(at(folder));
    set.delete('apple');
    set.add('plum');
    await app.close();
    expect(folder.files()).toEqual(['default.txt']);
    expect(fs.readFileSync(folder.path('default.txt'), 'utf8')).toBe('pear\nplum\n');
  });

  it.each(['default', 'named'])(
    'stop the boot and free the folder if the %s set is unreadable',
    async (name) => {
      const folder = new SetFolder().put(`${name}.txt`, Buffer.from('café', 'latin1'));
      const setup = { imports: [TinyMqModule.forFeature({ sets: ['named'] })] };
      await expect(boot(at(folder), setup)).rejects.toThrow(`${name}.txt": line 1 is not UTF-8`);
      folder.put(`${name}.txt`, 'café');
      const { set } = await boot(at(folder), setup);
      expect([...(await set.open(name))]).toEqual(['café']);
    },
  );

  it.each([
    ['email_blocklist.txt', 'email_blocklist'],
    ['email-blocklist.txt', 'email_blocklist'],
    ['Bad words.txt', 'Bad words'],
    ['words.TXT', 'words'],
    ['words.txt.txt', 'words'],
    ['words.csv', 'words'],
    ['words', 'words'],
  ])('do not include %j, and a warning gives the name that the set %j loads', async (file, name) => {
    const folder = new SetFolder().put(file, 'listed').put('.DS_Store', '');
    await folder.load(name);
    expect(folder.warnings).toEqual([
      expect.stringContaining(`${file}" is not the file of the set "${name}"`),
    ]);

    fs.renameSync(folder.path(file), folder.path(/which is "(.*?)"/.exec(folder.warnings[0])![1]));
    const { set, logs } = await boot(at(folder));
    expect([...(await set.open(name))]).toEqual(['listed']);
    expect(logs).toEqual([]);
  });

  it("hold a handler's change by the time its message completes", async () => {
    const [folder, killed] = [new SetFolder(), new SetFolder()];
    const { mq, set } = await boot(at(folder));
    const completed = gate();
    mq.events.subscribe(() => {
      fs.cpSync(join(folder.dir, 'log'), join(killed.dir, 'log'), { recursive: true });
      completed.open();
    });
    mq.consume('q', () => set.add('handled'));
    await mq.publish('q', 1);
    await completed.opened;
    expect([...(await boot(at(killed))).set]).toEqual(['handled']);
  });
});
