import { show } from '../../../common/describe.js';
import { DataFormatError, StorageError } from '../../../common/errors.js';
import type { Server } from '../connection/connection.js';

const REFUSAL =
  /^(ASK|BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|MOVED|NOAUTH|NOPERM|NOSCRIPT|NOREPLICAS|OOM|READONLY|REFUSED|TRYAGAIN)\b/;

/** Whether Redis refused a whole script for the time being, before any operation ran. */
export function isRefusal(server: Server, error: unknown): boolean {
  return REFUSAL.test(server.explain(error));
}

/** What a caller is told of any other error of the script. */
export function scriptError(server: Server, root: string, error: unknown): Error {
  const problem = server.explain(error);
  const format = /^FORMAT (.*)/s.exec(problem)?.[1];
  if (/\bOOM\b/.test(problem)) {
    return new StorageError(
      `${server.address} is full: ${show(problem)}. Remove messages, or raise maxmemory.`,
      {
        cause: Object.assign(new Error('Redis is out of memory'), { code: 'OOM' }),
      },
    );
  }
  if (format === undefined) {
    return new StorageError(`${server.address} refused a command: ${show(problem)}. Check its ACL.`);
  }
  return new DataFormatError(
    `${server.address} holds the keys ${root} in format version ${show(format)}. ` +
      'Upgrade nestjs-tiny-mq, or choose another prefix.',
  );
}

export function dataLostError(server: Server): Error {
  return new StorageError(
    `${server.address} has lost writes that it had acknowledged, so messages and values of sets may be gone. ` +
      'It was flushed, evicted keys, restarted without its data, or failed over to a replica that was behind.',
  );
}
