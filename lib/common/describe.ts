import { inspect } from 'node:util';
import type { ErrorInfo } from '../types/queue.js';

const MAX_SHOWN = 500;
const MAX_LISTED = 10;
const MAX_NAME = 200;
const MAX_REASONS = 100;
/** The errors that are kept behind the one that was thrown, in all. */
const MAX_CAUSES = 8;
const THROWN_LIMITS = { message: 2000, stack: 8000 };
const CAUSE_LIMITS = { message: 500, stack: 2000 };

/** What can end a line, drive a terminal or reorder the text around it. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const BEFORE_FRAME = /\n(?= +at )/;

export function clip(text: string, max: number): string {
  // A mere slice would keep the whole text in memory.
  return text.length > max ? structuredClone(`${text.slice(0, max - 1)}…`) : text;
}

/** Text as one line that is safe to print, with JSON's escapes for the rest. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character < ' '
      ? JSON.stringify(character).slice(1, -1)
      : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Any value as one short line, so that users' text cannot forge or flood a log line. */
export function show(value: unknown): string {
  if (typeof value === 'string') return printable(JSON.stringify(clip(value, MAX_SHOWN)));
  const text = inspect(value, { depth: 1, breakLength: Infinity, maxArrayLength: 20, maxStringLength: 200 });
  return printable(clip(text, MAX_SHOWN).replace(/\s*\n\s*/g, ' '));
}

/** The first few of a list, and how many more there are. */
export function showList(items: readonly string[], showItem = (item: string): string => item): string {
  const more = items.length > MAX_LISTED ? ` and ${items.length - MAX_LISTED} more` : '';
  const shown = items.slice(0, MAX_LISTED).map((item) => showItem(item));
  return shown.join(', ') + more || 'none';
}

/** Whatever was thrown, and the errors behind it, as bounded text. Never throws. */
export function describeError(thrown: unknown): ErrorInfo {
  const root = describeOne(thrown, THROWN_LIMITS);
  // Iterating a Map visits what is added meanwhile, so the nearest causes are kept, and each only once.
  const found = new Map([[thrown, root]]);
  const add = (error: unknown): ErrorInfo[] => {
    if (error === undefined || error === null || found.has(error) || found.size > MAX_CAUSES) return [];
    const info = describeOne(error, CAUSE_LIMITS);
    found.set(error, info);
    return [info];
  };
  for (const [error, info] of found) {
    const [cause] = add(read(error, 'cause'));
    if (cause) info.cause = cause;
    const errors = membersOf(error).flatMap(add);
    if (errors.length > 0) info.errors = errors;
  }
  return root;
}

/** Whatever was thrown, and the errors behind it, as one line for a log. */
export function showError(thrown: unknown): string {
  return showInfo(describeError(thrown));
}

/** An error's `showError` line and its stacks, which have a line for each frame and none from users' text. */
export function errorForLog(thrown: unknown): { line: string; stack: string } {
  const info = describeError(thrown);
  const stacks = chainOf(info).map((error) =>
    error === info ? printableStack(error) : `  Caused by: ${printableStack(error) || show(error.message)}`,
  );
  return { line: showInfo(info), stack: stacks.join('\n') };
}

/** The `code` of a thrown value. Unlike `instanceof`, it works across realms and module formats. */
export function codeOf(thrown: unknown): unknown {
  return read(thrown, 'code');
}

/** Whether this is the system's error for a full disk or a used-up quota, or an error caused by that. */
export function isDiskFull(thrown: unknown): boolean {
  return [thrown, read(thrown, 'cause')].map(codeOf).some((code) => code === 'ENOSPC' || code === 'EDQUOT');
}

/** An error and all those behind it, each before its own causes. */
export function chainOf(error: ErrorInfo): ErrorInfo[] {
  return [error, ...[error.cause ?? [], error.errors ?? []].flat().flatMap(chainOf)];
}

/** An error's stack and those of its causes, for a viewer that shows nothing else of them. */
export function traceOf(error: ErrorInfo): string {
  const traces = chainOf(error).map(({ name, message, stack, code }) => {
    // A stack need not hold the message: `ValidationPipe`'s lacks the reasons.
    const trace = stack !== '' && stack.includes(message) ? stack : `${name}: ${message}\n${stack}`.trimEnd();
    return code === undefined ? trace : `${trace}\n    code: ${code}`;
  });
  return traces.join('\nCaused by: ');
}

/** An error's name and message, and its code unless the message has it. */
export function titleOf({ name, message, code }: ErrorInfo): string {
  return `${name}${code === undefined || message.includes(`${code}`) ? '' : ` [${code}]`}: ${message}`;
}

function showInfo(error: ErrorInfo): string {
  return chainOf({ ...error, code: undefined })
    .map((link) => show(titleOf(link)))
    .join(', caused by ');
}

function printableStack({ message, stack }: ErrorInfo): string {
  // The message, whole or clipped, may itself hold lines that look like frames.
  const start = stack.indexOf(message);
  const end = Math.max(start < 0 ? 0 : start + message.length, stack.lastIndexOf('…\n'));
  return printable(stack.slice(0, end)) + stack.slice(end).split(BEFORE_FRAME).map(printable).join('\n');
}

/** A stack begins with the message, so a long one is cut first, to leave room for the frames. */
function clipStack(stack: string, message: string, limits: typeof THROWN_LIMITS): string {
  const room = Math.max(limits.message, limits.stack - (stack.length - message.length));
  return clip(
    stack.replace(message, () => clip(message, room)),
    limits.stack,
  );
}

function describeOne(thrown: unknown, limits: typeof THROWN_LIMITS): ErrorInfo {
  try {
    const { name, message, stack, response } = Object(thrown) as Record<string, unknown>;
    const whole = typeof message === 'string' ? message : typeof thrown === 'string' ? thrown : show(thrown);
    const info: ErrorInfo = {
      name: typeof name === 'string' ? clip(name, MAX_NAME) : 'Error',
      message: clip(clip(whole, limits.message) + reasonsIn(response), limits.message),
      stack: typeof stack === 'string' ? clipStack(stack, whole, limits) : '',
    };
    const code = codeOf(thrown);
    if (typeof code === 'string') info.code = clip(code, MAX_NAME);
    else if (Number.isFinite(code)) info.code = code as number;
    return info;
  } catch {
    return { name: 'Error', message: 'The thrown value could not be read.', stack: '' };
  }
}

/** ValidationPipe's message says only "Bad Request Exception"; the reasons are in its response. */
function reasonsIn(response: unknown): string {
  const reasons = read(response, 'message');
  if (!Array.isArray(reasons)) return '';
  const texts = reasons
    .slice(0, MAX_REASONS)
    .map((reason) => (typeof reason === 'string' ? reason : show(reason)));
  return `: ${texts.map((text) => clip(text, MAX_SHOWN)).join('; ')}`;
}

/** The first `errors` of an `AggregateError`, or of anything like one. */
function membersOf(thrown: unknown): unknown[] {
  const errors = read(thrown, 'errors');
  try {
    return Array.isArray(errors) ? Array.from({ length: MAX_CAUSES }, (_, i) => read(errors, i)) : [];
  } catch {
    return [];
  }
}

/** A property of a value that may be anything, even one whose getters throw. */
function read(value: unknown, key: string | number): unknown {
  try {
    return (value as Record<string, unknown> | null | undefined)?.[key];
  } catch {
    return undefined;
  }
}
