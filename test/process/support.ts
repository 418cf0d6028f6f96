import { it } from '@jest/globals';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { redisBackend } from '../../lib/backend/redis/index.js';
import { fileBackend, type TinyMqBackend } from '../../lib/index.js';
import { cleanUp, tempDir } from '../support/app.js';
import { describeWithRedis } from '../support/redis.js';

const TIMEOUT_MS = 120_000;

/** Declares a test on files and on Redis. `where` is the folder or the URL, for another process to open. */
export function itOnStorage(title: string, test: (where: string, backend: TinyMqBackend) => Promise<void>) {
  const onFiles = (dir: string) => test(dir, fileBackend({ dir }));
  const onRedis = (url: string) => test(url, redisBackend({ url }));
  it(`on files, ${title}`, () => onFiles(tempDir()), TIMEOUT_MS);
  describeWithRedis('on Redis', (redis) => it(title, () => onRedis(redis.server.url), TIMEOUT_MS));
}

/** Runs a script of this folder to its end, and tells whether it killed itself. */
export async function killsItself(script: string, ...args: string[]) {
  const child = spawn(process.execPath, [`test/process/${script}`, ...args]);
  cleanUp(() => child.kill('SIGKILL'));
  const [errors, [code, signal]] = await Promise.all([text(child.stderr), once(child, 'exit')]);
  // Windows has no signals. A killed process ends there as one that throws does, but says nothing.
  if (process.platform === 'win32' ? code === 1 && !errors : signal === 'SIGKILL') return true;
  if (code !== 0) throw new Error(`${script} ended with ${signal ?? code}:\n${errors}`);
  return false;
}
