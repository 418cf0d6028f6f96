// What a guest and the owner of a data folder say to each other: one JSON array on each line.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { TICKET_PREFIX } from '../backend/file/lock/owner.js';
import { decode, encode } from '../common/codec/codec.js';
import type { ErrorInfo } from '../types/queue.js';

/** Both sides must have the same. Every version begins with a hello that names it. */
export const VERSION = 1;
/** Counts the additions to this version, which a guest sends only to an owner that has them. 1 has groups and parts. */
export const REVISION = 1;

const MIB = 1024 * 1024;
/** A guest sends no further call while this many are unanswered, or their lines are longer than this in all. */
export const MAX_CALLS = 10_000;
export const MAX_UNANSWERED_LENGTH = 16 * MIB;
/** While it has a call to answer, the owner says this often that it lives. */
export const BEAT_MS = 500;
/** A guest gives up on an owner that has missed this many beats. */
export const MISSED_BEATS = 8;

export interface Hello {
  readonly version: number;
  readonly key: string;
  /** The file that stands for it proves that the guest may write to the folder. */
  readonly ticket: string;
}

export interface Welcome {
  readonly key: string;
  readonly maxPayloadBytes: number;
  /** Release 0.2.0 sends none. */
  readonly revision?: number;
}

/** The ids of calls count up. */
export type FromGuest =
  | ['hello', Hello]
  | ['call', id: number, method: string, args: object, abortable: boolean]
  | ['abort', id: number];

export type FromOwner =
  | ['wait']
  | ['welcome', Welcome]
  | ['version', number]
  | ['beat']
  | ['part', id: number, value: unknown]
  | ['done', id: number, value?: unknown]
  | ['failed', id: number, error: ErrorInfo]
  | ['aborted', id: number]
  /** The owner is closing. No later call than this one has had any effect, so those may be sent again. */
  | ['bye', lastId: number];

/** Nearly the longest string that Node can hold. */
const MAX_LINE_LENGTH = 500 * MIB;

/** Escaping can double a payload's length. */
export function maxLineLength(maxPayloadBytes: number): number {
  return Math.min(Math.max(64 * MIB, 2 * maxPayloadBytes + MIB), MAX_LINE_LENGTH);
}

/** The beats that a guest waits for. An owner stores a `publishMany` in one turn, so each MiB gets a second more. */
export function patience(unansweredLength: number): number {
  return MISSED_BEATS + 2 * Math.floor(unansweredLength / MIB);
}

/** Named by a hash, so that one who can only list the folder cannot use another's ticket. */
export function ticketPath(dir: string, ticket: string): string {
  return join(dir, TICKET_PREFIX + createHash('sha256').update(ticket).digest('hex').slice(0, 32));
}

/** Cuts a stream of text into lines. */
export class Lines {
  private rest = '';

  constructor(public maxLength: number) {}

  /** The lines that `text` completes. Throws at one that is too long, without waiting for its end. */
  *add(text: string): Generator<string> {
    const pieces = text.split('\n');
    for (const [i, piece] of pieces.entries()) {
      const line = this.rest + piece;
      if (line.length > this.maxLength) throw new Error(`A line is longer than ${this.maxLength} characters`);
      const complete = i < pieces.length - 1;
      this.rest = complete ? '' : line;
      if (complete) yield line;
    }
  }
}

/** Each dead letter in a line of them is one level deeper than the data that it tells of. */
export function packValue(value: unknown): string {
  return encode(value, 256 * MIB, 100);
}

/** Field by field, since a message's data may by itself be nested as deeply as the codec allows. */
export function packFields(record: object): object {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, packValue(value)]));
}

export function unpackFields<T>(packed: unknown): T {
  const fields = Object.entries(packed as Record<string, string>);
  return Object.fromEntries(fields.map(([name, text]) => [name, decode(text)])) as T;
}
