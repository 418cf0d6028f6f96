import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, describeError, isDiskFull, show } from '../../common/describe.js';
import { StorageError, TinyMqError } from '../../common/errors.js';
import { sleep } from '../../common/runtime/time.js';
import { copyMode, createDir, createFile, refuseForeignLink } from './permissions.js';

/**
 * Every call that the log and the sets make on the file system, so that tests can fail each one and
 * cut the power. Reads and writes go to the page cache and are synchronous; the slow calls are not.
 */
export interface Disk {
  /** `'w+'` creates the file or empties it. */
  open(path: string, flags: 'r' | 'r+' | 'w+'): number;
  close(fd: number): void;
  size(fd: number): number;
  read(fd: number, buffer: Buffer, offset: number, length: number, position: number): number;
  write(fd: number, buffer: Buffer, offset: number, length: number, position: number): number;
  truncate(fd: number, size: number): void;
  list(dir: string): string[];
  /** Makes parents too, and returns the first folder it had to make. `mode` defaults to its parent's. */
  mkdir(dir: string, mode?: number): string | undefined;
  sync(fd: number): Promise<void>;
  syncDir(dir: string): Promise<void>;
  /** A file that is replaced passes its mode on. */
  rename(from: string, to: string): Promise<void>;
  /** A missing file is fine. */
  remove(path: string): Promise<void>;
}

export const realDisk: Disk = {
  open(path, flags) {
    refuseForeignLink(dirname(path));
    if (flags === 'w+') return createFile(path);
    refuseForeignLink(path);
    return fs.openSync(path, flags);
  },
  close: (fd) => fs.closeSync(fd),
  size: (fd) => fs.fstatSync(fd).size,
  read: (fd, buffer, offset, length, position) => fs.readSync(fd, buffer, offset, length, position),
  write: (fd, buffer, offset, length, position) => fs.writeSync(fd, buffer, offset, length, position),
  truncate: (fd, size) => fs.ftruncateSync(fd, size),
  list: (dir) => fs.readdirSync(dir),
  mkdir: createDir,
  sync: promisify(fs.fdatasync),
  async rename(from, to) {
    copyMode(to, from);
    await fs.promises.rename(from, to);
  },
  remove: (path) => fs.promises.rm(path, { force: true }),
  async syncDir(dir) {
    if (process.platform === 'win32') return;
    let handle: fs.promises.FileHandle | undefined;
    try {
      handle = await fs.promises.open(dir, 'r');
      await handle.sync();
    } catch (error) {
      // Like Windows, some file systems cannot sync a folder. Nor can a user who may not list it.
      if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'EACCES') throw error;
    } finally {
      await handle?.close();
    }
  },
};

/** Gives nothing if `action` throws. The caller has a reason not to care. */
export function quietly<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/** Gives nothing if `action` finds no such file or folder. */
export function unlessMissing<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** Goes on after a short read. Returns how many bytes it got, which is fewer only at the end of the file. */
export function readAll(disk: Disk, fd: number, buffer: Buffer, length: number, position: number): number {
  let done = 0;
  for (let read = -1; read !== 0 && done < length; done += read) {
    read = disk.read(fd, buffer, done, length - done, position + done);
  }
  return done;
}

/** Goes on after a short write. */
export function writeAll(disk: Disk, fd: number, buffer: Buffer, length: number, position: number): void {
  for (let done = 0; done < length;) {
    const written = disk.write(fd, buffer, done, length - done, position + done);
    if (written === 0) throw new Error('The disk accepted no bytes');
    done += written;
  }
}

/** Opens a file for the length of `use`. */
export async function withFile<T>(
  disk: Disk,
  path: string,
  flags: 'r' | 'r+' | 'w+',
  use: (fd: number) => T | Promise<T>,
): Promise<T> {
  const fd = disk.open(path, flags);
  try {
    return await use(fd);
  } finally {
    disk.close(fd);
  }
}

/** Closes `fd` after `use`, which is synchronous. */
export function thenClose<T>(disk: Disk, fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    disk.close(fd);
  }
}

export function readText(path: string): string {
  refuseForeignLink(path);
  return fs.readFileSync(path, 'utf8');
}

/** Replaces a small file, without a sync. For hints that the folder can do without, so it only tells if it did. */
export function writeHint(disk: Disk, path: string, text: string): boolean {
  const bytes = Buffer.from(text);
  try {
    thenClose(disk, disk.open(path, 'w+'), (fd) => writeAll(disk, fd, bytes, bytes.length, 0));
    return true;
  } catch {
    return false;
  }
}

/** Has `write` fill a draft, which then takes the file's place. So the file is whole after any crash. */
export async function replaceFile(
  disk: Disk,
  path: string,
  draft: string,
  write: (fd: number) => void | Promise<void>,
): Promise<void> {
  try {
    await withFile(disk, draft, 'w+', async (fd) => {
      await write(fd);
      await disk.sync(fd);
    });
    await retryWhileBusy(() => disk.rename(draft, path));
    await disk.syncDir(dirname(path));
  } catch (error) {
    await retryWhileBusy(() => disk.remove(draft)).catch(() => {});
    throw error;
  }
}

/** Removes a file so that no power cut brings it back. */
export async function removeDurably(disk: Disk, path: string): Promise<void> {
  await retryWhileBusy(() => disk.remove(path));
  await disk.syncDir(dirname(path));
}

/** `undefined` if nothing has that name. Inode numbers can be too large for a plain number. */
export function statIfThere(path: string, stat = fs.statSync): fs.BigIntStats | undefined {
  try {
    return stat(path, { bigint: true, throwIfNoEntry: false });
  } catch (error) {
    if (codeOf(error) === 'ENOTDIR' || codeOf(error) === 'ESTALE') return undefined;
    throw error;
  }
}

/** Whether `path` still leads to an open file. Asks anew, as some file systems renumber their inodes. */
export function isAt(path: string, fd: number): boolean {
  const open = fs.fstatSync(fd, { bigint: true });
  // On Windows a deleted file can keep its name until it is closed, and the two calls can give other devices.
  if (process.platform === 'win32') return open.nlink > 0 && statIfThere(path)?.ino === open.ino;
  const named = statIfThere(path);
  return named?.ino === open.ino && named.dev === open.dev;
}

/** Makes a folder, and its parents, so that a power cut does not take them away. Tells whether it is new. */
export async function ensureDir(disk: Disk, dir: string, mode?: number): Promise<boolean> {
  const first = disk.mkdir(dir, mode);
  const top = first ?? dir;
  for (let made = dir; made.length >= top.length && made !== dirname(made); made = dirname(made)) {
    await disk.syncDir(dirname(made));
  }
  return first !== undefined;
}

/** On Windows a virus scanner or an indexer holds a file for a moment, and renaming or removing it fails. */
export async function retryWhileBusy<T>(operation: () => T | Promise<T>): Promise<T> {
  for (let waitMs = 5; ; waitMs *= 2) {
    try {
      return await operation();
    } catch (error) {
      if (waitMs > 1000 || !['EPERM', 'EBUSY', 'EACCES'].includes(codeOf(error) as string)) throw error;
      await sleep(waitMs);
    }
  }
}

/** A system error as one of ours. `action` completes "Could not ...". */
export function storageError(action: string, path: string, cause: unknown): TinyMqError {
  if (cause instanceof TinyMqError) return cause;
  const advice = isDiskFull(cause) ? 'Free some disk space' : 'Check the disk and its permissions';
  const problem = describeError(cause).message;
  return new StorageError(`Could not ${action} ${show(path)}: ${problem}. ${advice}, then try again.`, {
    cause,
  });
}
