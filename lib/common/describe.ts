import { inspect } from 'node:util';
import type { ErrorInfo } from '../types/queue.js';

const MAX_NAME = 200;
const MAX_MESSAGE = 2000;
const MAX_STACK = 8000;

function clip(text: string, max: number): string {
  return text.length > max ? `${text.slice(0, max - 1)}…` : text;
}

/** Any value as one short line, so that users' text cannot forge or flood a log line. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(clip(value, 500));
  const text = inspect(value, { depth: 1, breakLength: Infinity, maxArrayLength: 20, maxStringLength: 200 });
  return clip(text, 500).replace(/\s*\n\s*/g, ' ');
}

/** Whatever was thrown, as bounded text. Never throws. */
export function describeError(thrown: unknown): ErrorInfo {
  try {
    const { name, message, stack, response } = Object(thrown) as Record<string, unknown>;
    let text = typeof message === 'string' ? message : typeof thrown === 'string' ? thrown : show(thrown);
    // ValidationPipe's message says only "Bad Request Exception"; the reasons are in its response.
    const reasons = (response as { message?: unknown } | null | undefined)?.message;
    if (Array.isArray(reasons)) text += `: ${reasons.join('; ')}`;
    return {
      name: typeof name === 'string' ? clip(name, MAX_NAME) : 'Error',
      message: clip(text, MAX_MESSAGE),
      stack: typeof stack === 'string' ? clip(stack, MAX_STACK) : '',
    };
  } catch {
    return { name: 'Error', message: 'The thrown value could not be read.', stack: '' };
  }
}

/** The `code` of a thrown value. Unlike `instanceof`, it works across realms and module formats. */
export function codeOf(thrown: unknown): unknown {
  try {
    return (thrown as { code?: unknown } | null | undefined)?.code;
  } catch {
    return undefined;
  }
}
