import * as fs from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { codeOf, describeError, isDiskFull, show } from '../../common/describe.js';
import { DataDirLockedError, StorageError } from '../../common/errors.js';
import { type Cancel, realTimer, realUptime, sleep } from '../../common/runtime/time.js';
import { quietly, realDisk, storageError, writeHint } from './disk.js';
import { SocketEntrance } from './lock/entrance.js';
import { connectToFileLock, HAS_FILE_LOCKS, tryFileLock } from './lock/file-lock.js';
import { answerProbe, type KernelLock, LOCK_NAME, POLL_MS } from './lock/holder.js';
import { describeOwner, type Owner, OWNER_NAME, readOwner, thisOwner, TICKET_PREFIX } from './lock/owner.js';
import { connectToSocketLock, trySocketLock } from './lock/socket-lock.js';
import { askFor, stopAsking } from './lock/wanted.js';
import { lendingDisk, Reserve } from './reserve.js';

const CLOSING_WAIT_MS = 60_000;
/** A guest hands the folder over at once, unless it is paused or in the middle of synchronous work. */
const GUEST_WAIT_MS = 15_000;
/** Guests take turns with a folder, and for a moment between two there is no record of an owner. */
const BETWEEN_GUESTS_MS = 500;
const ANSWER_MS = 250;

export interface FolderLock extends KernelLock {
  readonly entrance: SocketEntrance;
  /** Tells those who want the folder that it is worth waiting for. */
  announceClosing(): void;
}

/** The locks of this process, which it removes at exit: tools that copy a project fail on a socket. */
const held = new Set<FolderLock>();

function releaseAll(): void {
  for (const lock of held) void lock.release();
}

/** Makes the caller the only owner of a folder, until it lets go or its process ends. A guest never waits. */
export async function lockFolder(dir: string, timeoutMs: number, guest = false): Promise<FolderLock> {
  const notice = join(dir, `${LOCK_NAME}.closing`);
  const start = realUptime();
  let guestSeenAt = -Infinity;
  for (;;) {
    // Read first: an owner takes its notice down only after it has let go.
    const closing = fs.existsSync(notice);
    if (recordedOwner(dir)?.guest) guestSeenAt = realUptime();
    const lock = await tryLock(dir);
    if (lock) return own(dir, lock, notice, guest);
    if (guest) throw new DataDirLockedError(`The data folder ${show(dir)} is in use.`);
    if (recordedOwner(dir)?.guest) guestSeenAt = realUptime();
    const handingOver = realUptime() - guestSeenAt < BETWEEN_GUESTS_MS;
    const waitMs = Math.max(timeoutMs, closing ? CLOSING_WAIT_MS : handingOver ? GUEST_WAIT_MS : 0);
    const leftMs = start + waitMs - realUptime();
    if (leftMs <= 0) {
      stopAsking(dir);
      throw locked(dir, await livingOwner(dir), waitMs, closing);
    }
    askFor(dir);
    await sleep(Math.min(leftMs, POLL_MS));
  }
}

/** The guest in this process that holds the folder, if any. A full disk may have refused its record. */
export function guestHere(dir: string): Owner | undefined {
  const owner = [...held].find((lock) => lock.entrance.dir === dir && lock.isHeld())?.entrance.keys;
  return owner?.guest ? owner : undefined;
}

/** Rejects if that owner is gone, or is out of reach. */
export async function connectToOwner(dir: string, { address }: Owner): Promise<Socket> {
  if (address === undefined) throw new Error('It could not open a socket');
  return (HAS_FILE_LOCKS ? connectToFileLock : connectToSocketLock)(dir, address);
}

function tryLock(dir: string): Promise<KernelLock | undefined> {
  return (HAS_FILE_LOCKS ? tryFileLock : trySocketLock)(dir).catch((error) =>
    new Reserve(realDisk, dir).release(error) ? tryLock(dir) : Promise.reject(cannotLock(dir, error)),
  );
}

/** The notice only lengthens a wait, so failing to post or remove it does no harm. */
function own(dir: string, kernelLock: KernelLock, notice: string, guest: boolean): FolderLock {
  const owner = thisOwner(guest, kernelLock.socket?.address);
  const entrance = new SocketEntrance(dir, owner, kernelLock.socket?.server);
  let announced = false;
  let recorded = false;
  let stopAnswering: Cancel;
  const answer = (): void => {
    if (quietly(() => lock.isHeld())) {
      answerProbe(dir);
      recorded ||= writeHint(lendingDisk(dir), join(dir, OWNER_NAME), JSON.stringify(owner));
    }
    stopAnswering = realTimer(ANSWER_MS, answer, false);
  };
  const lock: FolderLock = {
    ...kernelLock,
    entrance,
    isHeld: () => held.has(lock) && kernelLock.isHeld(),
    announceClosing() {
      quietly(() => (announced = lock.isHeld()));
      if (announced) writeHint(realDisk, notice, '');
    },
    async release() {
      if (!held.delete(lock)) return;
      if (held.size === 0) process.off('exit', releaseAll);
      stopAnswering();
      entrance.close();
      for (const path of [kernelLock.lastingPath ?? dir, dir]) {
        if (recordedOwner(path)?.guestKey === owner.guestKey) removeGuestFiles(path);
      }
      if (!recorded) quietly(() => kernelLock.isHeld() && removeGuestFiles(dir));
      const released = kernelLock.release();
      if (announced) quietly(() => fs.unlinkSync(notice));
      await released;
    },
  };
  if (held.size === 0) process.on('exit', releaseAll);
  held.add(lock);
  // The last owner may have been killed while closing.
  quietly(() => fs.unlinkSync(notice));
  stopAsking(dir);
  answer();
  return lock;
}

/** A guest leaves its ticket only if it ends in the middle of connecting. */
function removeGuestFiles(dir: string): void {
  quietly(() => fs.unlinkSync(join(dir, OWNER_NAME)));
  quietly(() => {
    const tickets = fs.readdirSync(dir).filter((name) => name.startsWith(TICKET_PREFIX));
    for (const name of tickets) fs.rmSync(join(dir, name), { force: true });
  });
}

function recordedOwner(dir: string): Owner | undefined {
  return quietly(() => readOwner(dir));
}

/** An earlier release writes no record, and leaves that of an owner that was killed before it. */
async function livingOwner(dir: string): Promise<Owner | undefined> {
  const owner = recordedOwner(dir);
  if (!owner) return undefined;
  return connectToOwner(dir, owner).then(
    (socket) => socket.destroy() && owner,
    (error) => (codeOf(error) === 'EAGAIN' ? owner : undefined),
  );
}

function locked(dir: string, owner: Owner | undefined, waitMs: number, closing: boolean): DataDirLockedError {
  const who = owner ? describeOwner(owner) : 'another application';
  const state = closing
    ? ', which is still closing'
    : owner?.guest
      ? ', a guest that is paused or blocked'
      : '';
  return new DataDirLockedError(
    `The data folder ${show(dir)} is in use by ${who}${state}, and was not freed within ${waitMs} ms. ` +
      'A folder has one owner at a time.\n' +
      '- To run a script or a REPL beside the application, set TINYMQ_GUEST=1.\n' +
      '- In tests, use createTestKit() or memoryBackend(), or give each application its own dir, and close it.\n' +
      '- In cluster mode, or with several instances, use redisBackend().\n' +
      '- In a rolling deploy, stop the old instance before the new one starts, raise lockTimeoutMs, ' +
      'or use redisBackend().',
  );
}

function cannotLock(dir: string, cause: unknown): Error {
  if (cause instanceof StorageError) return cause;
  if (isDiskFull(cause)) return storageError('lock the data folder', dir, cause);
  const advice = 'Give fileBackend() a writable dir on a local disk, or use redisBackend()';
  const problem = describeError(cause).message;
  return new StorageError(`Could not lock the data folder ${show(dir)}: ${problem}. ${advice}.`, { cause });
}
