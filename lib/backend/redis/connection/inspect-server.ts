import { UnsupportedFeatureError } from '../../../common/errors.js';
import type { Reporter } from '../../../common/reporter.js';
import type { Connection } from './connection.js';

/** It brought LPOS, the newest command that is used. */
const OLDEST_VERSION = '6.0.6';

/** Refuses a server that is too old, and warns if it is set to delete keys when it is full. */
export async function inspectServer(
  connection: Connection,
  address: string,
  reporter: Reporter,
): Promise<void> {
  // Some hosts do not allow INFO.
  const info = await connection.send((redis) => redis.info()).catch(() => '');
  const version = /^redis_version:(\d+\.\d+\.\d+)/m.exec(info)?.[1];
  if (version && version.localeCompare(OLDEST_VERSION, 'en', { numeric: true }) < 0) {
    throw new UnsupportedFeatureError(
      `${address} is version ${version}, but ${OLDEST_VERSION} or later is needed.`,
    );
  }
  const policy = /^maxmemory_policy:([\w-]+)/m.exec(info)?.[1];
  if (policy === undefined || policy === 'noeviction' || /^maxmemory:0\b/m.test(info)) return;
  reporter.warn(`${address} has maxmemory-policy ${policy}, and may delete messages. Set it to noeviction.`);
}
