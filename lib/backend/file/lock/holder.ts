// What the kinds of lock have in common. They all use the name `<dir>/lock`, a folder on Linux and a
// file elsewhere, so that a host and a container cannot both own a data folder.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import { codeOf, show } from '../../../common/describe.js';
import { StorageError } from '../../../common/errors.js';
import { realUptime, sleep } from '../../../common/runtime/time.js';
import { quietly, realDisk, unlessMissing, writeHint } from '../disk.js';

export const LOCK_NAME = 'lock';
export const POLL_MS = 50;
const PROBE_NAME = `${LOCK_NAME}.probe`;
const PROBE_TIMEOUT_MS = 2000;

/** A lock that the kernel takes back when its process ends. */
export interface KernelLock {
  /** Whether the last holder is known to have ended. If not, its lock may have been taken from it. */
  readonly previousEnded: boolean;
  /** Why this is a weaker lock than the usual one, if it is. */
  readonly fallbackCause?: unknown;
  /** Where guests connect, and the name by which they find it. */
  readonly socket?: { server: Server; address: string };
  /** False once the lock or the folder has been deleted, moved or replaced. */
  isHeld(): boolean;
  /** A path to the folder that holds even if it has been moved, where the system has one. */
  readonly lastingPath?: string;
  /** Frees the lock and removes its files before it returns. Never fails. */
  release(): Promise<void>;
}

export function newId(): string {
  return randomBytes(8).toString('hex');
}

/**
 * Asks whether a holder lives when the kernel cannot say, as it is in another container or on another
 * operating system. The question is a file, which a living holder removes.
 */
export async function answersProbe(dir: string): Promise<boolean> {
  const path = join(dir, PROBE_NAME);
  // Contenders share a probe, or each would take the next one's for an answer.
  if (!fs.existsSync(path)) writeHint(realDisk, path, newId());
  const probe = readIfThere(path);
  if (probe === undefined) return true;
  for (const end = realUptime() + PROBE_TIMEOUT_MS; realUptime() < end;) {
    await sleep(POLL_MS);
    if (readIfThere(path) !== probe) return true;
  }
  return false;
}

export function answerProbe(dir: string): void {
  quietly(() => fs.rmSync(join(dir, PROBE_NAME), { force: true }));
}

/** For the lock of a release that neither answers a probe nor notices that its lock is gone. */
export function foreignLockError(dir: string): StorageError {
  return new StorageError(
    `The data folder ${show(dir)} has the lock of an earlier release on another operating system, which ` +
      `may still be running. If it is not, delete ${show(join(dir, LOCK_NAME))}.`,
  );
}

/** What is in a lock that is a folder. Its holder may remove it at any moment. */
export function entriesOf(lock: string): fs.Dirent[] {
  return unlessMissing(() => fs.readdirSync(lock, { withFileTypes: true })) ?? [];
}

function readIfThere(path: string): string | undefined {
  try {
    return fs.readFileSync(path, 'latin1');
  } catch (error) {
    // Windows gives EPERM for a file that is being removed.
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EPERM') return undefined;
    throw error;
  }
}
