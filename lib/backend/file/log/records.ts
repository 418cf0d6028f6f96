// The message log is the files `log/<12 digits>.log`, its segments, which are read in order. Each record is one
// frame (../frames.ts), whose type, flags and body are given below. A segment starts with a `Header`, and the
// last record of an id says how its entry stands. Times are epoch ms. test/fixtures has a folder of each version.
import { intervalOf } from '../../../common/cron.js';
import { show } from '../../../common/describe.js';
import { DataFormatError } from '../../../common/errors.js';
import {
  type Attributes,
  type Body,
  type Details,
  Entry,
  PLAIN,
  State,
  withChange,
} from '../../local/entry.js';
import type { Meta } from '../../message.js';
import type { FrameReader, FrameWriter, Span } from '../frames.js';

const FORMAT_VERSION = 3;
/**
 * Later versions only add types of record, which the earlier refuse. So a header still says 1, and a folder
 * goes back to an older release whenever it holds none of them.
 */
const HEADER_VERSION = 1;

export const Type = {
  /** u32 version, which comes first in every version; f64 bound on the ids; f64 size that the previous segment must have. */
  Header: 1,
  /**
   * An entry, whole, which replaces any earlier one with its id: a `Mark`'s body, f64 `publishedAt`, and four
   * texts. They are the queue; the other `Attributes`; the `Meta`, with the `Details` as its `notes`; and the
   * payload, as common/codec writes it. The middle two are empty if they have nothing to say.
   */
  Put: 2,
  /** An entry's new state: f64 id, u8 state, u32 attempts, u32 crashes, f64 time. */
  Mark: 3,
  /** f64 id. */
  Remove: 4,
  /** f64: the offset up to which this segment was known to be on the disk. */
  Synced: 5,
  /** f64: the next id. Ends a segment after a clean shutdown, when all before it is on the disk. */
  Closed: 6,
  /** Version 2 begins here. Laid out as a `Put`, for an entry that version 1 would misread. */
  Put2: 7,
  /** f64 number of the change within its set, and two texts: the set's name and the value. */
  SetAdd: 8,
  SetDelete: 9,
  /** The same, with an empty value. The set's own files have its changes up to that number. */
  SetSaved: 10,
  /** Version 3 begins here. Laid out as a `Put`, for an entry that version 2 would misread. */
  Put3: 11,
} as const;

/** Frame flags that chain the records of an all-or-none write. */
export const Chain = { ToNext: 1, ToPrevious: 2 } as const;
/** The frame flag of a message's end, or a step's, that must not outlive the changes to sets before it in its segment. */
export const AFTER_SETS = 4;
/** May fill a segment past its last record. Neither UTF-8 nor a frame's start, and not the zero of a lost write. */
export const PAD = 0xfd;

const KNOWN_TYPES = new Set<number>(Object.values(Type));

/** The stored number of a state is its index here. All waiting states are stored as `Ready`. See `State`. */
const STORED_STATES = [
  State.Ready,
  State.Running,
  State.Dead,
  State.Completed,
  State.Schedule,
  State.Pause,
  State.Hold,
  State.Key,
  State.Group,
  State.Step,
  State.Tally,
];
/** A `Window` is stored as a `Key` without a key, which version 2 ignores and removes at its time. */
const NUMBER_OF_STATE = Object.values(State).map((state) =>
  Math.max(0, STORED_STATES.indexOf((state === State.Window ? State.Key : state) as never)),
);
const STATE_BYTES = 25;

/** A change to a set or, without a value, the note that the set's files have its changes up to `number`. */
export interface SetRecord {
  readonly set: string;
  readonly number: number;
  readonly value: string | undefined;
  readonly present: boolean;
}

export interface LogRecord extends Span {
  readonly type: number;
  readonly flags: number;
  /** The entry's id, or the record's one number. */
  readonly value: number;
  /** For a `Put`, and for a `Mark`, of which only the state and the attributes' counters mean anything. */
  readonly entry?: Entry;
  /** For a `Header`. */
  readonly previousSize?: number;
  readonly setRecord?: SetRecord;
}

export function writeHeader(out: FrameWriter, idLimit: number, previousSize: number): void {
  out.begin(Type.Header, 0, 20);
  out.u32(HEADER_VERSION);
  out.f64(idLimit);
  out.f64(previousSize);
  out.end();
}

export function writeNumber(out: FrameWriter, type: number, value: number, flags = 0): void {
  out.begin(type, flags, 8);
  out.f64(value);
  out.end();
}

export function writeMark(out: FrameWriter, entry: Entry, flags: number): void {
  out.begin(Type.Mark, flags, STATE_BYTES);
  writeState(out, entry);
  out.end();
}

/** `queue` is the entry's queue name as JSON. */
export function writePut(out: FrameWriter, entry: Entry, body: Body, queue: string, flags: number): void {
  const { attributes } = entry;
  const { meta, details: notes } = body;
  const payload = body.payload as string;
  const keys = attributes === PLAIN ? '' : keysOf(attributes);
  const extras = notes ? JSON.stringify({ ...meta, notes }) : meta ? JSON.stringify(meta) : '';
  const textLength = queue.length + keys.length + extras.length + payload.length;
  out.begin(putType(entry, notes), flags, STATE_BYTES + 24 + 3 * textLength);
  writeState(out, entry);
  out.f64(entry.publishedAt);
  out.text(queue);
  out.text(keys);
  out.text(extras);
  out.text(payload);
  out.end();
}

/** The oldest type whose readers get the entry right. */
function putType({ state, attributes }: Entry, details: Details | undefined): number {
  if (state >= State.Group || attributes.parts || attributes.parent) return Type.Put3;
  if (state > State.Pause || attributes.maxAttempts || attributes.dedupeMs) return Type.Put2;
  return details?.cron && intervalOf(details.cron) ? Type.Put2 : Type.Put;
}

/** The parts of a message mostly share their attributes. */
const last = { attributes: PLAIN, keys: '' };

/** All attributes but those that `writeState` stores. */
function keysOf(attributes: Attributes): string {
  if (attributes === last.attributes) return last.keys;
  const keys = JSON.stringify({ ...attributes, attempts: undefined, crashes: undefined, time: undefined });
  last.attributes = attributes;
  return (last.keys = keys === '{"priority":0}' ? '' : keys);
}

/** `name` is the set's name as JSON. */
export function writeSetRecord(out: FrameWriter, { number, value, present }: SetRecord, name: string): void {
  const text = value === undefined ? '' : JSON.stringify(value);
  const type = value === undefined ? Type.SetSaved : present ? Type.SetAdd : Type.SetDelete;
  out.begin(type, 0, 16 + 3 * (name.length + text.length));
  out.f64(number);
  out.text(name);
  out.text(text);
  out.end();
}

function readSetRecord(frame: FrameReader, number: number): SetRecord {
  const set = JSON.parse(frame.text()) as string;
  const value = frame.type === Type.SetSaved ? undefined : (JSON.parse(frame.text()) as string);
  return { set, number, value, present: frame.type === Type.SetAdd };
}

function writeState(out: FrameWriter, { id, storedState, attributes }: Entry): void {
  out.f64(id);
  out.u8(NUMBER_OF_STATE[storedState]);
  out.u32(attributes.attempts);
  out.u32(attributes.crashes);
  out.f64(attributes.time);
}

/** Reads the loaded frame without its body. `queueNames` lets entries share one copy of each name. */
export function readRecord(
  frame: FrameReader,
  path: string,
  start: number,
  queueNames: Map<string, string>,
): LogRecord {
  const { flags } = frame;
  const end = start + frame.size;
  const type = typeOf(frame);
  const version = type === Type.Header ? frame.u32() : HEADER_VERSION;
  if (version !== HEADER_VERSION || !KNOWN_TYPES.has(type)) {
    const found = type === Type.Header ? `has format version ${version}` : `has a record of type ${type}`;
    throw new DataFormatError(
      `${show(path)} ${found}, and this release reads only up to version ${FORMAT_VERSION}. ` +
        'Nothing was changed. Upgrade nestjs-tiny-mq.',
    );
  }
  // Truncating gives a small integer, which takes less memory than the double that was read.
  const value = Math.trunc(frame.f64());
  if (type === Type.Header) return { type, flags, start, end, value, previousSize: frame.f64() };
  if (type >= Type.SetAdd && type <= Type.SetSaved) {
    return { type, flags, start, end, value, setRecord: readSetRecord(frame, value) };
  }
  if (type !== Type.Put && type !== Type.Mark) return { type, flags, start, end, value, entry: undefined };

  const state = STORED_STATES[frame.u8()];
  const [attempts, crashes, time] = [frame.u32(), frame.u32(), frame.f64()];
  const publishedAt = type === Type.Put ? frame.f64() : 0;
  const [queueText, keys] = type === Type.Put ? [frame.text(), frame.text()] : ['""', ''];
  if (!queueNames.has(queueText)) queueNames.set(queueText, JSON.parse(queueText) as string);
  const plain = keys === '' && attempts === 0 && crashes === 0 && time === 0;
  const attributes = plain ? PLAIN : withChange(PLAIN, { attempts, crashes, time, ...parseKeys(keys) });
  const entry = new Entry(value, queueNames.get(queueText)!, publishedAt, attributes, undefined);
  entry.state = state;
  return { type, flags, start, end, value, entry };
}

function typeOf({ type }: FrameReader): number {
  return type === Type.Put2 || type === Type.Put3 ? Type.Put : type;
}

function parseKeys(text: string): Partial<Attributes> {
  const keys = JSON.parse(text || '{}') as Partial<Attributes>;
  // JSON writes `Infinity` as `null`.
  return keys.maxAttempts === null ? { ...keys, maxAttempts: Infinity } : keys;
}

/** The body in the loaded frame, if that is the `Put` of this id. */
export function readBody(frame: FrameReader, id: number): Body | undefined {
  if (typeOf(frame) !== Type.Put || frame.f64() !== id) return undefined;
  frame.skip(STATE_BYTES); // the rest of the state, and publishedAt
  frame.skip(frame.u32()); // the queue
  frame.skip(frame.u32()); // the keys
  const extras = frame.text();
  const payload = frame.text();
  if (extras === '') return { payload };
  const { notes: details, ...meta } = JSON.parse(extras) as Meta & { notes?: Details };
  return { payload, meta, details };
}
