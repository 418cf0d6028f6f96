// The lock on Linux. Its holder is whoever listens on the socket in `<dir>/lock/`. A contender prepares a
// folder with its own socket, already listening, and renames it to `lock`, which the kernel allows only if
// `lock` is missing or empty. Names are never reused, so removing a dead socket cannot remove a live one.
//
// Where the file system refuses sockets, an empty folder stands for an abstract socket of the same name.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import type { Socket } from 'node:net';
import { release as kernelRelease } from 'node:os';
import { join } from 'node:path';
import { codeOf, show } from '../../../common/describe.js';
import { isAt, quietly, statIfThere } from '../disk.js';
import { createDir } from '../permissions.js';
import { answersProbe, entriesOf, foreignLockError, type KernelLock, LOCK_NAME, newId } from './holder.js';
import { connectTo, listen, newServer } from './sockets.js';

/** A longer socket path is cut short without a word. */
const MAX_SOCKET_PATH_BYTES = 100;
/** Node versions fill up a shorter abstract name in different ways. */
const ABSTRACT_NAME_BYTES = 108;
/** By `statfs` type. On these a live socket looks dead from another machine. */
const NETWORK_FILE_SYSTEMS = new Map([
  [0x6969, 'NFS'],
  [0xff534d42, 'CIFS'],
  [0xfe534d42, 'SMB'],
  [0x00c36400, 'CephFS'],
  [0x0bd00bd0, 'Lustre'],
]);
/** ext4, XFS, Btrfs, ZFS, F2FS, tmpfs and overlayfs, none of which is a host's folder seen from a guest. */
const LINUX_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x01021994, 0x794c7630];

/** The data folder, held open so that its inode stays its own. */
interface OpenDir {
  readonly path: string;
  readonly fd: number;
}

/** Takes the lock, unless it is held. */
export async function trySocketLock(path: string): Promise<KernelLock | undefined> {
  const network = NETWORK_FILE_SYSTEMS.get(fileSystemOf(path));
  if (network) throw new Error(`it is on ${network}, where a lock does not keep other machines out`);
  const dir = { path, fd: fs.openSync(path, 'r') };
  let lock: KernelLock | undefined;
  try {
    const holder = await clearLock(dir);
    if (holder !== 'alive') lock = await takeLock(dir, holder === 'ended');
    return lock;
  } finally {
    if (!lock) fs.closeSync(dir.fd);
  }
}

export async function connectToSocketLock(path: string, name: string): Promise<Socket> {
  const dir = { path, fd: fs.openSync(path, 'r') };
  try {
    const isSocket = fs.lstatSync(join(path, LOCK_NAME, name)).isSocket();
    return await connectTo(isSocket ? socketPath(dir, LOCK_NAME, name) : abstractName(dir, name));
  } finally {
    fs.closeSync(dir.fd);
  }
}

/** Removes the lock, unless its holder lives. */
async function clearLock(dir: OpenDir): Promise<'alive' | 'ended' | 'unknown'> {
  const lock = join(dir.path, LOCK_NAME);
  const found = statIfThere(lock, fs.lstatSync);
  if (!found) return 'unknown';
  if (found.isFile()) return (await clearFileLock(dir.path, found.size > 0)) ? 'unknown' : 'alive';
  if (!found.isDirectory()) throw new Error(`${show(lock)} is not a lock`);
  let ended = false;
  for (const entry of entriesOf(lock)) {
    const alive = entry.isDirectory()
      ? await isAbstractAlive(dir, entry.name)
      : await isListening(socketPath(dir, LOCK_NAME, entry.name));
    if (alive) return 'alive';
    fs.rmSync(join(lock, entry.name), { recursive: true, force: true });
    ended = entry.isSocket();
  }
  // A folder shared by Windows cannot be renamed over, even when it is empty.
  quietly(() => fs.rmdirSync(lock));
  return ended ? 'ended' : 'unknown';
}

/** Removes the lock of a Windows or macOS process, unless that lives. Tells whether it did. */
async function clearFileLock(dir: string, answersProbes: boolean): Promise<boolean> {
  if (answersProbes) {
    if (await answersProbe(dir)) return false;
  } else if (!LINUX_FILE_SYSTEMS.includes(fileSystemOf(dir)) && !/microsoft/i.test(kernelRelease())) {
    // Windows refuses to remove a file that is held, but macOS would not.
    throw foreignLockError(dir);
  }
  const lock = join(dir, LOCK_NAME);
  quietly(() => fs.unlinkSync(lock));
  return !fs.existsSync(lock);
}

async function takeLock(dir: OpenDir, previousEnded: boolean): Promise<KernelLock | undefined> {
  const id = newId();
  const name = `${id}.${networkNamespace()}`;
  const draft = `${LOCK_NAME}.${id}`;
  const lock = join(dir.path, LOCK_NAME);
  const server = newServer();
  const remove = (folder: string): Promise<void> => {
    quietly(() => fs.rmSync(join(folder, name), { recursive: true }));
    // This fails, as it should, if the lock has its next holder already.
    quietly(() => fs.rmdirSync(folder));
    return new Promise((resolve) => server.close(() => resolve()));
  };
  let fallbackCause: unknown;
  // Whoever may use the data folder must be able to see who holds it.
  createDir(join(dir.path, draft), fs.fstatSync(dir.fd).mode & 0o777);
  try {
    // File systems refuse a socket with all sorts of errors. Any other fault stops the fallback too.
    await listen(server, socketPath(dir, draft, name), true).catch((error) => {
      fallbackCause = error;
      fs.rmSync(join(dir.path, draft, name), { force: true });
      createDir(join(dir.path, draft, name));
      return listen(server, abstractName(dir, name), false);
    });
    fs.renameSync(join(dir.path, draft), lock);
  } catch (error) {
    const taken = ['ENOTEMPTY', 'EEXIST'].includes(codeOf(error) as string) || fs.existsSync(lock);
    await remove(join(dir.path, draft));
    if (taken) return undefined;
    throw error;
  }
  const byDescriptor = `/proc/self/fd/${dir.fd}`;
  const lastingPath = fs.existsSync(byDescriptor) ? byDescriptor : dir.path;
  return {
    previousEnded,
    lastingPath,
    fallbackCause,
    socket: { server, address: name },
    isHeld: () => isAt(dir.path, dir.fd) && statIfThere(join(lock, name)) !== undefined,
    release() {
      const closed = remove(join(lastingPath, LOCK_NAME));
      quietly(() => fs.closeSync(dir.fd));
      return closed;
    },
  };
}

function socketPath(dir: OpenDir, ...names: string[]): string {
  const path = join(dir.path, ...names);
  return Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES ? path : join(`/proc/self/fd/${dir.fd}`, ...names);
}

/** With the inode in the name, a copy of the folder does not look locked. */
function abstractName(dir: OpenDir, name: string): string {
  const { ino } = fs.fstatSync(dir.fd, { bigint: true });
  return `\0nestjs-tiny-mq.${ino}.${name}`.padEnd(ABSTRACT_NAME_BYTES, '.');
}

/** An abstract socket can be seen only from its own network namespace. */
async function isAbstractAlive(dir: OpenDir, name: string): Promise<boolean> {
  if (await isListening(abstractName(dir, name))) return true;
  return !name.endsWith(`.${networkNamespace()}`) && answersProbe(dir.path);
}

function networkNamespace(): string {
  const boot = quietly(() => fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1'));
  const namespace = quietly(() => fs.readlinkSync('/proc/self/ns/net'));
  const identity = boot && namespace ? boot + namespace : newId();
  return createHash('sha256').update(identity).digest('hex').slice(0, 8);
}

function fileSystemOf(path: string): number {
  return fs.statfsSync(path).type >>> 0;
}

/** Only a refusal proves death. A paused owner's queue of connections fills up, which gives EAGAIN. */
async function isListening(path: string): Promise<boolean> {
  try {
    (await connectTo(path)).destroy();
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') return false;
    if (!['EAGAIN', 'ECONNRESET', 'ENOENT'].includes(codeOf(error) as string)) throw error;
  }
  return true;
}
