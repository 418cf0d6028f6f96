import type { Reporter } from '../../../common/reporter.js';
import type { Connection } from './connection.js';

/** Warns if the server is set to delete keys when it is full. */
export async function warnOfEviction(
  connection: Connection,
  address: string,
  reporter: Reporter,
): Promise<void> {
  // Some hosts do not allow INFO.
  const info = await connection.send((redis) => redis.info('memory')).catch(() => '');
  const policy = /^maxmemory_policy:([\w-]+)/m.exec(info)?.[1];
  if (policy === undefined || policy === 'noeviction' || /^maxmemory:0\b/m.test(info)) return;
  reporter.warn(`${address} has maxmemory-policy ${policy}, and may delete messages. Set it to noeviction.`);
}
