// Everything here gives lines. Whoever prints one escapes whatever in it could drive the terminal.
import { inspect } from 'node:util';
import { clip, printable, show, titleOf } from '../common/describe.js';
import type { ErrorInfo, MessageInfo, PartCounts } from '../types/queue.js';

const CELL_LENGTH = 100;
const FRAME = /^ +at /;

/** What a command has to say: `value` for `--json`, and otherwise `lines`. A `failure` makes it an error too. */
export interface Output {
  readonly value: unknown;
  readonly lines: readonly string[];
  /** For standard error, where it does not disturb a program that reads the output. */
  readonly note?: string;
  readonly failure?: string;
}

/** What JSON lacks becomes its nearest kind. */
function jsonLines(value: unknown): string[] {
  const replace = (_: string, item: unknown): unknown =>
    typeof item === 'bigint' ? `${item}` : item instanceof Map || item instanceof Set ? [...item] : item;
  return JSON.stringify(value ?? null, replace, 2).split('\n');
}

/** A list goes item by item, since the whole can be longer than a string may be. */
export function* toJson(value: unknown): Generator<string> {
  if (!Array.isArray(value) || value.length === 0) return yield* jsonLines(value);
  yield '[';
  for (const [i, item] of value.entries()) {
    const lines = jsonLines(item);
    if (i < value.length - 1) lines[lines.length - 1] += ',';
    for (const line of lines) yield `  ${line}`;
  }
  yield ']';
}

export function table(heads: string[], rows: (string | number)[][]): string[] {
  const cells = [heads, ...rows].map((row) => row.map((cell) => printable(`${cell}`)));
  const widths = heads.map((_, i) => cells.reduce((widest, row) => Math.max(widest, row[i].length), 0));
  const pad = (cell: string, i: number): string =>
    typeof rows[0]?.[i] === 'number' ? cell.padStart(widths[i]) : cell.padEnd(widths[i]);
  return cells.map((row) => row.map(pad).join('  ').trimEnd());
}

export function time(ms: number): string {
  return new Date(ms).toISOString().replace(/\.\d+/, '');
}

export function duration(ms: number): string {
  const units = { d: 86_400_000, h: 3_600_000, min: 60_000, s: 1000 };
  const [name, size] = Object.entries(units).find(([, unit]) => ms >= 2 * unit) ?? ['ms', 1];
  return `${Math.floor(ms / size)} ${name}`;
}

export function brief(data: unknown): string {
  return clip(
    inspect(data, { breakLength: Infinity, compact: true, maxStringLength: CELL_LENGTH }),
    CELL_LENGTH,
  );
}

/** A stored error keeps to one line, so that it cannot pass for more. The command's own may have several. */
export function errorLines(error: ErrorInfo, stored: boolean, label = ''): string[] {
  const head = stored
    ? [label + titleOf(error)]
    : (label ? label + titleOf(error) : error.message).split('\n');
  const trace = error.stack.slice(error.stack.indexOf(error.message) + error.message.length);
  const frames = stored ? trace.split('\n').filter((line) => FRAME.test(line)) : [];
  const behind = [
    ...(error.cause ? errorLines(error.cause, stored, 'Caused by ') : []),
    ...(error.errors ?? []).flatMap((member) => errorLines(member, stored, 'Includes ')),
  ];
  return [...head, ...frames, ...behind.map((line) => `  ${line}`)];
}

function partsLine({ total, completed, dead, removed }: PartCounts): string {
  return `${completed} of ${total} completed, ${dead} dead, ${removed} removed`;
}

function parentLine({ queue, id }: NonNullable<MessageInfo['parent']>): string {
  return `message ${id} of queue ${show(queue)}`;
}

interface MessageRow {
  readonly cells: (string | number)[];
  /** The error, with its causes. */
  readonly below: string[];
}

export function messageRow({
  id,
  publishedAt,
  attempt,
  data,
  parts,
  parent,
  lastError,
  error = lastError,
}: MessageInfo): MessageRow {
  const below = error
    ? errorLines(error, true).flatMap((line) => (FRAME.test(line) ? [] : `    ${line}`))
    : [];
  if (parts) below.unshift(`    Parts: ${partsLine(parts)}`);
  if (parent) below.unshift(`    Part of ${parentLine(parent)}`);
  return { cells: [id, time(publishedAt), attempt, brief(data)], below };
}

export function messageTable(rows: MessageRow[]): string[] {
  const [head, ...lines] = table(
    ['ID', 'PUBLISHED', 'ATTEMPTS', 'DATA'],
    rows.map(({ cells }) => cells),
  );
  return [head, ...lines.flatMap((line, i) => [line, ...rows[i].below])];
}

export function messageLines(message: MessageInfo): string[] {
  const whole = { depth: Infinity, maxArrayLength: Infinity, maxStringLength: Infinity, breakLength: 100 };
  return Object.entries(message).flatMap(([field, value]: [string, unknown]) => {
    let lines = inspect(value, whole).split('\n');
    if (field === 'error' || field === 'lastError') lines = errorLines(value as ErrorInfo, true);
    else if (field === 'parts') lines = [partsLine(message.parts!)];
    else if (field === 'parent') lines = [parentLine(message.parent!)];
    else if (field.endsWith('At')) lines = [time(value as number)];
    else if (['id', 'queue', 'state', 'reason'].includes(field)) lines = [value as string];
    return lines.map((line, i) => (i === 0 ? field : '').padEnd(13) + line);
  });
}
