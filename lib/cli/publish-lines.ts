import { isUtf8 } from 'node:buffer';
import type { Readable } from 'node:stream';
import { codeOf } from '../common/describe.js';
import { Lines } from '../guest/protocol.js';
import type { PublishResult } from '../types/queue.js';

const BATCH_LINES = 500;
/** Parsing a line takes many times its size in memory. */
const MAX_LINE_MIB = 64;

interface Line {
  readonly number: number;
  /** Its bytes, one in each character, unless it is too long. */
  readonly bytes: string | undefined;
}

/** Gives the lines as they come, so that a slow writer's are not held back. */
async function* batchesOf(input: Readable): AsyncGenerator<Line[]> {
  const lines = new Lines(MAX_LINE_MIB * 1024 * 1024);
  let number = 0;
  const numbered = (text: string): Line[] => {
    const read: Line[] = [];
    try {
      for (const bytes of lines.add(text)) read.push({ number: ++number, bytes });
    } catch {
      read.push({ number: ++number, bytes: undefined });
    }
    return read;
  };
  for await (const text of input.setEncoding('latin1')) {
    const read = numbered(text as string);
    for (let i = 0; i < read.length; i += BATCH_LINES) yield read.slice(i, i + BATCH_LINES);
  }
  yield numbered('\n');
}

/** Gives nothing for a blank line. To `trim`, a byte-order mark is white space too. */
function itemsOf({ bytes }: Line): { data: unknown }[] {
  if (bytes === undefined) {
    throw new Error(`It is longer than ${MAX_LINE_MIB} MiB. Put one JSON value on each line.`);
  }
  const buffer = Buffer.from(bytes, 'latin1');
  if (!isUtf8(buffer) || buffer.includes(0)) {
    throw new Error('It is not UTF-8; it may be UTF-16, Latin-1 or another code page. Save it as UTF-8.');
  }
  const text = buffer.toString().trim();
  try {
    return text === '' ? [] : [{ data: JSON.parse(text) }];
  } catch (cause) {
    throw new Error('It is not one JSON value. Put one on each line, and end lines with LF or CRLF.', {
      cause,
    });
  }
}

/** Publishes JSON lines up to the first that fails and none after it, so that the user can go on from there. */
export async function publishLines(
  input: Readable,
  publishMany: (items: { data: unknown }[]) => Promise<PublishResult[]>,
): Promise<PublishResult[]> {
  const results: PublishResult[] = [];
  const publish = async (lines: Line[]): Promise<void> => {
    try {
      const items = lines.flatMap(itemsOf);
      if (items.length > 0) results.push(...(await publishMany(items)));
    } catch (cause) {
      const [first, last] = [lines[0].number, lines.at(-1)!.number];
      const unsure = codeOf(cause) === 'BACKEND_UNAVAILABLE';
      if (unsure || first === last) {
        const what = unsure
          ? `Lines ${first} to ${last} were published either all or not at all, and none after them.`
          : `Line ${first} was not published, nor any after it.`;
        throw new Error(`${what} ${results.length} message(s) were published before.`, { cause });
      }
      // None of them is stored, so halving finds the line to blame, or a size that the queue has room for.
      await publish(lines.slice(0, lines.length >> 1));
      await publish(lines.slice(lines.length >> 1));
    }
  };
  for await (const lines of batchesOf(input)) await publish(lines);
  return results;
}
