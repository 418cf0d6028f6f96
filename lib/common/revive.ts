import type { ErrorInfo } from '../types/queue.js';
import * as errors from './errors.js';

const PROTOTYPES = new Map(
  Object.values(errors).map((Class): [unknown, object] => {
    const sample = Reflect.construct(Class, [0]) as errors.TinyMqError;
    return [sample.code ?? Class, Class.prototype];
  }),
);

/**
 * Undoes `describeError`, for an error from another process. It keeps its name, code, stack and causes.
 * One with a code of the library, or only with one of `codes` if they are given, also gets its class back.
 */
export function reviveError(info: ErrorInfo, codes?: readonly unknown[]): Error {
  const { cause, errors: members, ...fields } = info;
  const error = new Error(fields.message, cause && { cause: reviveError(cause, codes) });
  const prototype = PROTOTYPES.get(fields.code);
  if (prototype && (!codes || codes.includes(fields.code))) Object.setPrototypeOf(error, prototype);
  return Object.assign(error, fields, members && { errors: members.map((one) => reviveError(one, codes)) });
}
