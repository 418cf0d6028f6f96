import { statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { TinyMqBackend } from '../backend/backend.js';
import { fileBackend } from '../backend/file/file-backend.js';
import { codeOf, show, showList } from '../common/describe.js';
import { StorageError, UnknownQueueError } from '../common/errors.js';
import type { Logger } from '../common/reporter.js';
import { systemClock } from '../common/runtime/time.js';
import { Engine } from '../engine/engine.js';
import { resolveOptions } from '../engine/module-options.js';
import type { Options } from './arguments.js';

/** The reporter has made each line safe to print. */
export const logger: Logger = {
  log() {},
  warn: (line) => console.error(line),
  error: (line) => console.error(line),
};

/** Opening a folder would make it a data folder, so a mistyped path is refused first. */
export function existingFolder({ dir = '.tinymq' }: Options): string {
  try {
    statSync(join(dir, 'log'));
  } catch (cause) {
    if (codeOf(cause) !== 'ENOENT' && codeOf(cause) !== 'ENOTDIR') {
      throw new StorageError(`Could not open ${show(resolve(dir))}. Run this as the application's user.`, {
        cause,
      });
    }
    throw new StorageError(
      `There is no data folder at ${show(resolve(dir))}. Run this where the application runs, or give --dir.`,
    );
  }
  return resolve(dir);
}

/** Loaded only when asked for, so that a folder needs no ioredis. */
async function redisAt(url: string, prefix: string | undefined): Promise<TinyMqBackend> {
  const { existingRedisBackend } = await import('../backend/redis/backend.js');
  return existingRedisBackend({ url, prefix });
}

/** Runs `work` as a guest. A queue must be one that the application declares, or that has something stored. */
export async function asGuest<T>(
  options: Options,
  queue: string | undefined,
  work: (engine: Engine) => Promise<T>,
): Promise<T> {
  const backend = options.redis
    ? await redisAt(options.redis, options.prefix)
    : fileBackend({ dir: existingFolder(options) });
  const engine = await Engine.openWithoutSets(resolveOptions({ guest: true }, backend), systemClock, logger);
  try {
    if (queue !== undefined) {
      const names = (await engine.status.queueInfos()).map(({ name }) => name);
      if (!names.includes(queue)) {
        throw new UnknownQueueError(
          `There is no queue ${show(queue)} (known: ${showList(names.map(show))}). ` +
            'A queue is known if it has something stored, or if the application declares it.',
        );
      }
    }
    return await work(engine);
  } finally {
    await engine.close();
  }
}
