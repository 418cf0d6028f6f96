import { isRetryLater } from '../queue/retry.js';

/**
 * Runs a check that reads a whole batch. If it throws, it is tried on each message alone, and those that
 * fail are taken out. The array itself changes, since interceptors and `REQUEST` already hold it.
 * Rejects if what is left does not pass, which is one message when all are bad.
 */
export async function sift<Message>(
  batch: Message[],
  check: () => unknown,
  refuse: (message: Message, error: unknown) => Promise<unknown>,
): Promise<void> {
  try {
    return void (await check());
  } catch (error) {
    if (batch.length === 1 || isRetryLater(error)) throw error;
  }
  const all = batch.splice(0);
  const passed: Message[] = [];
  for (const message of all) {
    batch[0] = message;
    try {
      await check();
      passed.push(message);
    } catch (error) {
      if (passed.length === 0 && message === all.at(-1)) throw error;
      await refuse(message, error);
    }
  }
  batch.length = 0;
  for (const message of passed) batch.push(message);
  await check();
}
