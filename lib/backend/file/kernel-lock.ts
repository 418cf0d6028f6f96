// Locks that the kernel takes back when their process ends, and at no other time.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { connect, createServer, type Server } from 'node:net';
import { join } from 'node:path';
import { codeOf } from '../../common/describe.js';
import { quietly } from './disk.js';

/** Frees the lock before it returns. Never fails. */
export type Release = () => Promise<void>;

export const LOCK_NAME = 'lock';

/** libuv's UV_FS_O_EXLOCK, which Node does not export. Linux has none. */
const EXCLUSIVE_FLAGS: Partial<Record<NodeJS.Platform, number>> = {
  win32: 0x10000000,
  darwin: 0x20,
  freebsd: 0x20,
  netbsd: 0x20,
  openbsd: 0x20,
};
/** A longer socket path is cut short without a word. */
const MAX_SOCKET_PATH_BYTES = 100;
/** By `statfs` type. On these a live socket looks dead from another machine. */
const NETWORK_FILE_SYSTEMS = new Map([
  [0x6969, 'NFS'],
  [0xff534d42, 'CIFS'],
  [0xfe534d42, 'SMB'],
  [0x00c36400, 'CephFS'],
  [0x0bd00bd0, 'Lustre'],
]);

/** Takes the folder's lock, unless it is held. Rejects if the folder cannot be locked. */
export async function tryLock(dir: string): Promise<Release | undefined> {
  const flag = EXCLUSIVE_FLAGS[process.platform];
  return flag === undefined ? trySocketLock(dir) : tryFileLock(dir, flag);
}

function tryFileLock(dir: string, flag: number): Release | undefined {
  const { O_CREAT, O_RDWR, O_NONBLOCK = 0 } = fs.constants;
  try {
    const fd = fs.openSync(join(dir, LOCK_NAME), O_CREAT | O_RDWR | O_NONBLOCK | flag);
    return async () => quietly(() => fs.closeSync(fd));
  } catch (error) {
    if (codeOf(error) === 'EAGAIN' || codeOf(error) === 'EBUSY') return undefined;
    throw error;
  }
}

/**
 * The owner is whoever listens on the socket in `<dir>/lock/`. A contender prepares a folder with its
 * own socket, already listening, and renames it to `lock`, which the kernel allows only if `lock` is
 * missing or empty. Socket names are never reused, so removing a dead one cannot remove a live one.
 */
async function trySocketLock(dir: string): Promise<Release | undefined> {
  const network = NETWORK_FILE_SYSTEMS.get(fs.statfsSync(dir).type >>> 0);
  if (network) throw new Error(`it is on ${network}, where a lock does not keep other machines out`);
  const fd = fs.openSync(dir, 'r');
  const address = (...names: string[]): string => {
    const path = join(dir, ...names);
    return Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES ? path : join(`/proc/self/fd/${fd}`, ...names);
  };
  try {
    for (const name of listIfThere(join(dir, LOCK_NAME))) {
      if (!(await isDead(address(LOCK_NAME, name)))) return undefined;
      fs.rmSync(join(dir, LOCK_NAME, name), { force: true });
    }
    return await moveIn(dir, address);
  } finally {
    fs.closeSync(fd);
  }
}

async function moveIn(dir: string, address: (...names: string[]) => string): Promise<Release | undefined> {
  const id = randomBytes(8).toString('hex');
  const draft = `${LOCK_NAME}.${id}`;
  const server = createServer((socket) => socket.destroy()).unref();
  const leave = (folder: string): Promise<void> => {
    quietly(() => fs.unlinkSync(join(dir, folder, id)));
    // This fails, as it should, if the next owner has moved in already.
    quietly(() => fs.rmdirSync(join(dir, folder)));
    return new Promise((resolve) => server.close(() => resolve()));
  };
  fs.mkdirSync(join(dir, draft));
  try {
    await listen(server, address(draft, id));
    fs.renameSync(join(dir, draft), join(dir, LOCK_NAME));
    return () => leave(LOCK_NAME);
  } catch (error) {
    await leave(draft);
    if (codeOf(error) === 'ENOTEMPTY' || codeOf(error) === 'EEXIST') return undefined;
    throw error;
  }
}

function listen(server: Server, path: string): Promise<void> {
  return new Promise((resolve, reject) => {
    // Without `exclusive`, a cluster's primary would hold the socket for its workers.
    server.on('error', reject).listen({ path, exclusive: true, writableAll: true }, resolve);
  });
}

/** Only a refusal proves death. A paused owner's queue of connections fills up, which gives EAGAIN. */
function isDead(path: string): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(false);
    });
    socket.on('error', (error) => {
      if (codeOf(error) === 'ECONNREFUSED') resolve(true);
      else if (['EAGAIN', 'ECONNRESET', 'ENOENT'].includes(codeOf(error) as string)) resolve(false);
      else reject(error);
    });
  });
}

function listIfThere(dir: string): string[] {
  try {
    return fs.readdirSync(dir);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return [];
    throw error;
  }
}
