// A set as text: UTF-8, one value a line. A value that cannot stand as a line is U+001E and a JSON string.
import { isUtf8 } from 'node:buffer';
import { MAX_SET_SIZE, MAX_VALUE_LENGTH } from '../../../common/collections/set-limits.js';
import { show } from '../../../common/describe.js';
import { DataFormatError, SetFullError } from '../../../common/errors.js';
import { nextTurn } from '../../../common/runtime/time.js';
import { type Disk, readAll } from '../disk.js';

const ESCAPE = '\x1e';
const BOM = '\ufeff';
const READ_BYTES = 128 * 1024;
const MAX_LINE_BYTES = 7 * MAX_VALUE_LENGTH;
const LINE_BREAK = /\r\n?|\n/;
const LONE_SURROGATE = /\p{Surrogate}/u;
const UNSAFE = /[\0\r\n\p{Surrogate}]/u;
const SAVE_AS_UTF8 = 'Save the file as UTF-8';
const TOO_LONG = `is longer than ${MAX_VALUE_LENGTH} characters. Shorten or remove the line`;

/**
 * Lines that whoever made the file may not have meant as they stand. Earlier releases stored such values as plain
 * lines, so they load, with a warning. Now they are written escaped, and so cause none.
 */
const DOUBTS: [pattern: RegExp, problem: string][] = [
  [/^(#|\/\/\s|```)/, 'look like a comment, but a set has none'],
  [/^(0\.0\.0\.0|127\.0\.0\.1)[ \t]/, 'start with an address, as in a hosts file'],
  [/^".*"$|[,;]$/s, "have a spreadsheet's quotes or separator"],
  // Editors add and strip it. A byte-order mark is white space too.
  [/^\s|\s$/, 'start or end with white space'],
];
/** By ASCII code, whether a line that starts or ends so can be in doubt. It spares most lines the patterns. */
const [ODD_START, ODD_END] = [/[#/`01"\s]/, /[,;\s]/].map((odd) =>
  Uint8Array.from({ length: 128 }, (_, code) => Number(odd.test(String.fromCharCode(code)))),
);

type Encoding = 'utf8' | 'utf16le' | 'utf16be';

const LINE_ENDS: Record<Encoding, Buffer[]> = {
  utf8: [Buffer.of(10), Buffer.of(13)],
  utf16le: [Buffer.of(10, 0), Buffer.of(13, 0)],
  utf16be: [Buffer.of(0, 10), Buffer.of(0, 13)],
};

function isUsual(line: string): boolean {
  return ODD_START[line.charCodeAt(0)] === 0 && ODD_END[line.charCodeAt(line.length - 1)] === 0;
}

function doubtAbout(line: string): string | undefined {
  return isUsual(line) ? undefined : DOUBTS.find(([pattern]) => pattern.test(line))?.[1];
}

function toLine(value: string): string {
  const plain = value !== '' && value[0] !== ESCAPE && !doubtAbout(value) && !UNSAFE.test(value);
  return plain ? value : ESCAPE + JSON.stringify(value);
}

/** Where the last `unit` that is not made of halves of two others ends, or 0. */
function endOfLast(unit: Buffer, bytes: Buffer): number {
  let at = bytes.lastIndexOf(unit);
  while (at > 0 && at % unit.length !== 0) at = bytes.lastIndexOf(unit, at - 1);
  return at < 0 ? 0 : at + unit.length;
}

function splitLines(text: string): string[] {
  return text.includes('\r') ? text.split(LINE_BREAK) : text.split('\n');
}

export function toLines(values: readonly string[]): Buffer {
  return Buffer.from(`${values.map(toLine).join('\n')}\n`);
}

/** Reads a set's text file into `members`, a piece in each turn of the event loop. */
export class TextLoader {
  /** What is odd about some lines, and the number of the first such line. */
  readonly doubts = new Map<string, number>();
  private encoding: Encoding = 'utf8';
  /** How many lines lie before the piece in hand. */
  private linesDone = 0;

  constructor(
    private readonly disk: Disk,
    private readonly fd: number,
    private readonly path: string,
    private readonly members: Set<string>,
  ) {}

  /** Returns the size of the file. */
  async load(): Promise<number> {
    let position = this.readMark();
    for (let buffer = Buffer.allocUnsafeSlow(READ_BYTES); ; await nextTurn()) {
      const bytes = this.read(buffer, position);
      const last = bytes.length < buffer.length;
      const length = last ? bytes.length : this.endOfLastLine(bytes);
      if (length > 0) this.addLines(this.decode(bytes.subarray(0, length)));
      position += length;
      if (last) return position;
      if (length > 0) continue;
      if (buffer.length >= MAX_LINE_BYTES) throw this.refusal(0, TOO_LONG);
      buffer = Buffer.allocUnsafeSlow(Math.min(2 * buffer.length, MAX_LINE_BYTES));
    }
  }

  /** Takes the encoding from the byte-order mark, and tells where the text starts. */
  private readMark(): number {
    const start = this.read(Buffer.alloc(4), 0).toString('hex');
    if (start === 'fffe0000' || start === '0000feff') throw this.refusal(0, `is UTF-32. ${SAVE_AS_UTF8}`);
    if (start.startsWith('fffe')) this.encoding = 'utf16le';
    if (start.startsWith('feff')) this.encoding = 'utf16be';
    return this.encoding === 'utf8' ? 0 : 2;
  }

  private read(buffer: Buffer, position: number): Buffer {
    return buffer.subarray(0, readAll(this.disk, this.fd, buffer, buffer.length, position));
  }

  private endOfLastLine(bytes: Buffer): number {
    const [lineFeed, carriageReturn] = LINE_ENDS[this.encoding];
    // A CR at the very end may be the first half of a CRLF.
    return endOfLast(lineFeed, bytes) || endOfLast(carriageReturn, bytes.subarray(0, -1));
  }

  private decode(bytes: Buffer): string {
    const wide = this.encoding !== 'utf8';
    const whole = wide ? bytes.subarray(0, bytes.length - (bytes.length % 2)) : bytes;
    if (this.encoding === 'utf16be') whole.swap16();
    const text = whole.toString(wide ? 'utf16le' : 'utf8');
    if (text.includes('\0')) {
      const problem = `holds a NUL, as UTF-16 without a byte-order mark or a binary file does. ${SAVE_AS_UTF8}`;
      throw this.refusalAt(text, (line) => line.includes('\0'), problem);
    }
    if (!wide && !isUtf8(bytes)) {
      const problem = `is not UTF-8; it may be Latin-1 or another code page. ${SAVE_AS_UTF8}`;
      throw this.refusalAt(bytes.toString('latin1'), (line) => !isUtf8(Buffer.from(line, 'latin1')), problem);
    }
    if (wide && (whole.length < bytes.length || LONE_SURROGATE.test(text))) {
      const problem = `holds half a UTF-16 character. ${SAVE_AS_UTF8}`;
      throw this.refusalAt(`${text}\ud800`, (line) => LONE_SURROGATE.test(line), problem);
    }
    return text;
  }

  private addLines(text: string): void {
    const { members } = this;
    const lines = splitLines(text);
    for (let i = 0; i < lines.length; i++) {
      const line = lines[i];
      if (line === '') continue;
      const value = isUsual(line) && line[0] !== ESCAPE ? line : this.fromLine(line, i);
      if (value === undefined) continue;
      if (value.length > MAX_VALUE_LENGTH) throw this.refusal(i, TOO_LONG);
      if (members.add(value).size > MAX_SET_SIZE) {
        const problem = `passes the limit of ${MAX_SET_SIZE} values. Spread them over several sets`;
        throw new SetFullError(this.explain(i, problem));
      }
    }
    this.linesDone += lines.length - 1;
  }

  /** The value of a line, unless it is blank. Files that were joined have a mark at the start of each. */
  private fromLine(line: string, index: number): string | undefined {
    while (line[0] === BOM) line = line.slice(1);
    if (line[0] === ESCAPE) return this.unescape(line, index);
    if (line.trim() === '') return undefined;
    const doubt = doubtAbout(line);
    if (doubt && !this.doubts.has(doubt)) this.doubts.set(doubt, this.linesDone + index + 1);
    return line;
  }

  private unescape(line: string, index: number): string {
    try {
      const value: unknown = JSON.parse(line.slice(1));
      if (typeof value === 'string') return value;
    } catch {
      // Refused below, like JSON of another type.
    }
    throw this.refusal(index, 'starts with U+001E, but no JSON string follows. Correct or remove the line');
  }

  private refusalAt(text: string, isBad: (line: string) => boolean, problem: string): DataFormatError {
    return this.refusal(splitLines(text).findIndex(isBad), problem);
  }

  private refusal(index: number, problem: string): DataFormatError {
    return new DataFormatError(this.explain(index, problem));
  }

  private explain(index: number, problem: string): string {
    return `Could not load ${show(this.path)}: line ${this.linesDone + index + 1} ${problem}.`;
  }
}
