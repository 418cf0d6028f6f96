import { InvalidOptionError, UnsupportedFeatureError } from '../common/errors.js';

/** Answers an action that the board offers for every queue. The board shows the message. */
export function refuse(message: string): Promise<never> {
  return Promise.reject(Object.assign(new UnsupportedFeatureError(message), { statusCode: 400 }));
}

/** The board takes an error without a status for a fault of the server. */
export function asBadRequest(error: Error): never {
  throw error instanceof InvalidOptionError ? Object.assign(error, { statusCode: 400 }) : error;
}
