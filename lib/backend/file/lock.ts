import * as fs from 'node:fs';
import { join } from 'node:path';
import { codeOf, describeError, show } from '../../common/describe.js';
import { DataDirLockedError, StorageError } from '../../common/errors.js';
import { realUptime, sleep } from '../../common/time.js';
import { quietly } from './disk.js';
import { LOCK_NAME, type Release, tryLock } from './kernel-lock.js';

const POLL_MS = 50;
const CLOSING_WAIT_MS = 60_000;

export interface FolderLock {
  /** Tells those who want the folder that it is worth waiting for. */
  announceClosing(): void;
  release(): Promise<void>;
}

/** Makes the caller the only owner of a folder, until it lets go or its process ends. */
export async function lockFolder(dir: string, timeoutMs: number): Promise<FolderLock> {
  const notice = join(dir, `${LOCK_NAME}.closing`);
  const start = realUptime();
  for (;;) {
    // Read first: an owner takes its notice down only after it has let go.
    const closing = fs.existsSync(notice);
    const release = await tryLock(dir).catch((error) => Promise.reject(cannotLock(dir, error)));
    if (release) return own(release, notice);
    const waitMs = closing ? Math.max(timeoutMs, CLOSING_WAIT_MS) : timeoutMs;
    const leftMs = start + waitMs - realUptime();
    if (leftMs <= 0) throw locked(dir, waitMs, closing);
    await sleep(Math.min(leftMs, POLL_MS));
  }
}

/** The notice only lengthens a wait, so failing to post or remove it does no harm. */
function own(release: Release, notice: string): FolderLock {
  let held = true;
  // The last owner may have been killed while closing.
  quietly(() => fs.unlinkSync(notice));
  return {
    announceClosing() {
      if (held) quietly(() => fs.writeFileSync(notice, ''));
    },
    async release() {
      if (!held) return;
      held = false;
      const released = release();
      quietly(() => fs.unlinkSync(notice));
      await released;
    },
  };
}

function locked(dir: string, waitMs: number, closing: boolean): DataDirLockedError {
  const owner = closing ? 'an application that is still closing' : 'another application';
  return new DataDirLockedError(
    `The data folder ${show(dir)} is in use by ${owner}, and was not freed within ${waitMs} ms. ` +
      'A folder has one owner at a time.\n' +
      '- In tests, use createTestKit() or memoryBackend(), or give each application its own dir, and close it.\n' +
      '- In cluster mode, or with several instances, use redisBackend().\n' +
      '- In a rolling deploy, stop the old instance before the new one starts, raise lockTimeoutMs, ' +
      'or use redisBackend().',
  );
}

function cannotLock(dir: string, cause: unknown): StorageError {
  // The two kinds of lock share a name, so that a host and a container cannot both own a folder.
  const advice = ['ENOTDIR', 'EISDIR'].includes(codeOf(cause) as string)
    ? `If it was last used from another operating system and is free now, delete ${show(join(dir, LOCK_NAME))}`
    : 'Give fileBackend() a writable dir on a local disk, or use redisBackend()';
  const problem = describeError(cause).message;
  return new StorageError(`Could not lock the data folder ${show(dir)}: ${problem}. ${advice}.`, { cause });
}
