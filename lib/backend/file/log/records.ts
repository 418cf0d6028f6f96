// The records of the message log, each in one frame. docs/durability.md describes them.
import { show } from '../../../common/describe.js';
import { DataFormatError } from '../../../common/errors.js';
import { type Body, Entry, Place, PLAIN, type Plan } from '../../local/entry.js';
import type { FrameReader, FrameWriter } from '../frames.js';

export const FORMAT_VERSION = 1;

export const Type = {
  /** u32 version, which comes first in every version; f64 bound on the ids; f64 previous segment's size. */
  Header: 1,
  /** An entry, whole. Replaces any earlier one with its id. */
  Put: 2,
  /** An entry's new state. */
  Mark: 3,
  Remove: 4,
  /** f64: the offset up to which this segment was known to be on the disk. */
  Synced: 5,
  /** f64: the next id. Ends a segment after a clean shutdown, when all before it is on the disk. */
  Closed: 6,
} as const;

/** Frame flags that chain the records of an all-or-none write. */
export const Link = { ToNext: 1, ToPrevious: 2 } as const;

/** The stored number of a state is its index here. All waiting places are stored as `Ready`. */
const STATES = [Place.Ready, Place.Running, Place.Dead, Place.Completed, Place.Schedule, Place.Pause];
const STATE_OF_PLACE = Object.values(Place).map((place) => Math.max(0, STATES.indexOf(place as never)));
const STATE_BYTES = 25;

export interface LogRecord {
  readonly type: number;
  readonly links: number;
  readonly offset: number;
  readonly size: number;
  /** The entry's id, or the record's one number. */
  readonly value: number;
  /** For a `Put`, and for a `Mark`, of which only the place and the plan's counters mean anything. */
  readonly entry?: Entry;
  /** For a `Header`. */
  readonly previousSize?: number;
}

export function writeHeader(out: FrameWriter, idLimit: number, previousSize: number): void {
  out.begin(Type.Header, 0, 20);
  out.u32(FORMAT_VERSION);
  out.f64(idLimit);
  out.f64(previousSize);
  out.end();
}

export function writeNumber(out: FrameWriter, type: number, value: number, links = 0): void {
  out.begin(type, links, 8);
  out.f64(value);
  out.end();
}

export function writeMark(out: FrameWriter, entry: Entry, links: number): void {
  out.begin(Type.Mark, links, STATE_BYTES);
  writeState(out, entry);
  out.end();
}

/** `queue` is the entry's queue name as JSON. */
export function writePut(out: FrameWriter, entry: Entry, body: Body, queue: string, links: number): void {
  const { priority, key, group } = entry.plan;
  const { headers, topic, notes } = body;
  const payload = body.payload as string;
  const keys =
    priority === 0 && key === undefined && group === undefined
      ? ''
      : JSON.stringify({ priority, key, group });
  const details = headers || notes || topic !== undefined ? JSON.stringify({ headers, topic, notes }) : '';
  out.begin(
    Type.Put,
    links,
    STATE_BYTES + 24 + 3 * (queue.length + keys.length + details.length + payload.length),
  );
  writeState(out, entry);
  out.f64(entry.publishedAt);
  out.text(queue);
  out.text(keys);
  out.text(details);
  out.text(payload);
  out.end();
}

function writeState(out: FrameWriter, { id, place, plan }: Entry): void {
  out.f64(id);
  out.u8(STATE_OF_PLACE[place]);
  out.u32(plan.attempts);
  out.u32(plan.crashes);
  out.f64(plan.time);
}

/** Reads the loaded frame without its body. `queueNames` lets entries share one copy of each name. */
export function readRecord(
  frame: FrameReader,
  path: string,
  offset: number,
  queueNames: Map<string, string>,
): LogRecord {
  const { type, flags: links, size } = frame;
  const version = type === Type.Header ? frame.u32() : FORMAT_VERSION;
  if (version !== FORMAT_VERSION || type < Type.Header || type > Type.Closed) {
    const found = type === Type.Header ? `has format version ${version}` : `has a record of type ${type}`;
    throw new DataFormatError(
      `${show(path)} ${found}, and this release reads only version ${FORMAT_VERSION}. ` +
        'Nothing was changed. Upgrade nestjs-tiny-mq.',
    );
  }
  // Truncating gives a small integer, which takes less memory than the double that was read.
  const value = Math.trunc(frame.f64());
  if (type === Type.Header) return { type, links, offset, size, value, previousSize: frame.f64() };
  if (type !== Type.Put && type !== Type.Mark) return { type, links, offset, size, value, entry: undefined };

  const place = STATES[frame.u8()];
  const [attempts, crashes, time] = [frame.u32(), frame.u32(), frame.f64()];
  const publishedAt = type === Type.Put ? frame.f64() : 0;
  const [queueText, keys] = type === Type.Put ? [frame.text(), frame.text()] : ['""', ''];
  if (!queueNames.has(queueText)) queueNames.set(queueText, JSON.parse(queueText) as string);
  const plain = keys === '' && attempts === 0 && crashes === 0 && time === 0;
  const plan = plain
    ? PLAIN
    : { ...PLAIN, ...(JSON.parse(keys || '{}') as Partial<Plan>), attempts, crashes, time };
  const entry = new Entry(value, queueNames.get(queueText)!, publishedAt, plan, undefined);
  entry.place = place;
  return { type, links, offset, size, value, entry };
}

/** The body in the loaded frame, if that is the `Put` of this id. */
export function readBody(frame: FrameReader, id: number): Body | undefined {
  if (frame.type !== Type.Put || frame.f64() !== id) return undefined;
  frame.skip(STATE_BYTES); // the rest of the state, and publishedAt
  frame.skip(frame.u32()); // the queue
  frame.skip(frame.u32()); // the keys
  const details = frame.text();
  const payload = frame.text();
  return details === '' ? { payload } : { ...(JSON.parse(details) as Partial<Body>), payload };
}
