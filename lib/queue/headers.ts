import * as check from '../common/check.js';
import { show } from '../common/describe.js';
import type { PublishCall } from '../types/middleware.js';
import type { MessageHeaders } from '../types/queue.js';

const MAX_HEADERS_LENGTH = 65_536;

export type GivenHeaders = Readonly<Record<string, string | undefined>>;

export const checkHeaders: check.Rule = (value, path) => {
  if (!check.isRecord(value)) check.refuse(path, value, 'an object of strings');
  let length = 0;
  for (const name of Object.keys(value)) {
    const text = value[name];
    if (text === undefined) continue;
    if (typeof text !== 'string') check.refuse(`${path}[${show(name)}]`, text, 'a string');
    length += name.length + text.length;
    if (length > MAX_HEADERS_LENGTH) check.refuse(path, value, `at most ${MAX_HEADERS_LENGTH} characters`);
  }
};

/** A copy of a message's own headers, which have been checked, laid over those that middleware added to the `call`. */
export function toHeaders(own: GivenHeaders | undefined, call?: PublishCall): MessageHeaders | undefined {
  const copy = own && withoutUndefined(own);
  if (call === undefined) return copy;
  const headers = { ...withoutUndefined(call.headers), ...(copy && (call.reviseHeaders?.(copy) ?? copy)) };
  checkHeaders(headers, "The middleware's call.headers");
  return Object.keys(headers).length > 0 ? headers : undefined;
}

function withoutUndefined(given: GivenHeaders): MessageHeaders {
  const headers = { ...given };
  for (const name in headers) if (headers[name] === undefined) delete headers[name];
  return headers as MessageHeaders;
}
