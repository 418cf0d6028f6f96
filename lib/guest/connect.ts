// How a guest finds the owner of a folder, or becomes it.
import { closeSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { storageError } from '../backend/file/disk.js';
import { connectToOwner, guestHere } from '../backend/file/lock.js';
import { newId } from '../backend/file/lock/holder.js';
import { describeOwner, type Owner, readOwner } from '../backend/file/lock/owner.js';
import { wasJustWanted } from '../backend/file/lock/wanted.js';
import { lendingDisk } from '../backend/file/reserve.js';
import { codeOf, describeError, isDiskFull, show } from '../common/describe.js';
import {
  BackendUnavailableError,
  StorageError,
  TinyMqError,
  UnsupportedFeatureError,
} from '../common/errors.js';
import { realUptime, sleep, within } from '../common/runtime/time.js';
import { BEAT_MS, type FromGuest, type FromOwner, MISSED_BEATS, ticketPath, VERSION } from './protocol.js';

const POLL_MS = 20;
/** How long the folder may be held by a process that takes no guests. */
const GIVE_UP_MS = 2500;

export interface Connection {
  readonly socket: Socket;
  readonly owner: Owner;
  readonly maxPayloadBytes: number;
  readonly revision: number;
}

export function silentError(dir: string, owner: Owner, consequence = ''): BackendUnavailableError {
  return new BackendUnavailableError(
    `The data folder ${show(dir)} belongs to ${describeOwner(owner)}, which has not answered for ` +
      `${(BEAT_MS * MISSED_BEATS) / 1000} seconds. It is paused, or its event loop is blocked.${consequence}`,
  );
}

/** `serveSelf` takes the folder, or rejects with `DataDirLockedError`. */
export async function connect(dir: string, serveSelf: () => Promise<void>): Promise<Connection> {
  for (let deadline = realUptime() + GIVE_UP_MS, failure: unknown; ;) {
    const outcome = await visit(dir).catch((error: unknown) => {
      if (error instanceof TinyMqError) throw error;
      failure = error;
    });
    if (typeof outcome === 'object') return outcome;
    if (realUptime() > deadline && outcome !== 'wait') throw unreachableError(dir, failure);
    const taken = outcome !== 'wait' && !wasJustWanted(dir) && (await succeeds(serveSelf));
    if (taken || outcome === 'wait') deadline = realUptime() + GIVE_UP_MS;
    if (!taken) await sleep(POLL_MS);
  }
}

async function succeeds(serveSelf: () => Promise<void>): Promise<boolean> {
  try {
    await serveSelf();
    return true;
  } catch (error) {
    if (codeOf(error) === 'DATA_DIR_LOCKED') return false;
    throw error;
  }
}

/** Gives nothing if no owner is on record. An error that is not the library's means that it may be gone. */
async function visit(dir: string): Promise<Connection | 'wait' | undefined> {
  const owner = needsAccess(dir, () => readOwner(dir)) ?? guestHere(dir);
  if (!owner) return undefined;
  const socket = await connectToOwner(dir, owner);
  const ticket = newId() + newId();
  try {
    needsAccess(dir, () => closeSync(lendingDisk(dir).open(ticketPath(dir, ticket), 'w+')));
    const hello: FromGuest = ['hello', { version: VERSION, key: owner.guestKey, ticket }];
    socket.write(`${JSON.stringify(hello)}\n`);
    const line = firstLine(socket);
    // In beats, so that a stall of this process is not held against the owner.
    for (let missed = 1; !(await within(BEAT_MS, line)); missed++) {
      if (missed === MISSED_BEATS) throw silentError(dir, owner);
    }
    const answer = JSON.parse(await line) as FromOwner;
    if (answer[0] === 'wait') return socket.destroy() && 'wait';
    if (answer[0] === 'version') throw versionError(dir, owner, answer[1]);
    if (answer[0] !== 'welcome' || answer[1].key !== owner.ownerKey) throw new Error('It is not the owner');
    return { socket, owner, maxPayloadBytes: answer[1].maxPayloadBytes, revision: answer[1].revision ?? 0 };
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    needsAccess(dir, () => rmSync(ticketPath(dir, ticket), { force: true }));
  }
}

/** Leaves the socket paused, with whatever came after the line still to be read. */
function firstLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    socket.setEncoding('utf8').once('close', () => reject(new Error('It hung up')));
    socket.once('data', (text: string) => {
      const end = text.indexOf('\n');
      socket.pause().unshift(text.slice(end + 1), 'utf8');
      resolve(text.slice(0, end));
    });
  });
}

function needsAccess<T>(dir: string, action: () => T): T {
  try {
    return action();
  } catch (cause) {
    if (isDiskFull(cause)) throw storageError('make a file in', dir, cause);
    if (!['EACCES', 'EROFS'].includes(codeOf(cause) as string)) throw cause;
    throw new StorageError(
      `A guest must be allowed to read and write the data folder ${show(dir)}: ` +
        `${describeError(cause).message}. Run it as the application's user.`,
      { cause },
    );
  }
}

function versionError(dir: string, owner: Owner, version: unknown): UnsupportedFeatureError {
  return new UnsupportedFeatureError(
    `The data folder ${show(dir)} belongs to ${describeOwner(owner)}, which serves guests of protocol ` +
      `version ${show(version)}, not ${VERSION}. Run both with the same release of nestjs-tiny-mq.`,
  );
}

function unreachableError(dir: string, cause: unknown): BackendUnavailableError {
  return new BackendUnavailableError(
    `The data folder ${show(dir)} is in use by a process that takes no guests from here. It runs a release ` +
      'of nestjs-tiny-mq without guests, started on a full disk, or is in a container or on a system that ' +
      'shares no socket with this one. Upgrade it, free some space, run the guest beside it, or stop it first.',
    { cause },
  );
}
