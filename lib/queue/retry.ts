import type { QueueSettings } from '../backend/backend.js';
import type { Lease, Outcome } from '../backend/lease.js';
import * as check from '../common/check.js';
import { codeOf } from '../common/describe.js';
import type { RetryLater } from '../common/errors.js';

const FALLBACK_DELAY_MS = 1000;

/** Wraps an error that no retry can mend, while the message still reports the error itself. */
export class Refusal extends Error {
  constructor(readonly error: unknown) {
    super('Refused');
  }

  static is(thrown: unknown): thrown is Refusal {
    return codeOf(thrown) === Refusal;
  }

  readonly code = Refusal;
}

/** Another library's error may have the same code, so the delay is checked too. */
export function isRetryLater(error: unknown): error is RetryLater {
  return codeOf(error) === 'RETRY_LATER' && Number.isFinite((error as RetryLater).delayMs);
}

/** Decides what a failed attempt leads to. `onBadBackoff` hears of a backoff function's own faults. */
export function outcomeOfFailure(
  thrown: unknown,
  lease: Lease,
  settings: QueueSettings,
  onBadBackoff: (error: unknown) => void,
): Exclude<Outcome, { type: 'completed' }> {
  const error = Refusal.is(thrown) ? thrown.error : thrown;
  if (isRetryLater(error)) {
    const { delayMs, wholeQueue } = error;
    return { type: 'retrying', error, delayMs, costsAttempt: false, wholeQueue };
  }
  if (
    codeOf(error) === 'PERMANENT' ||
    Refusal.is(thrown) ||
    lease.attempt >= (lease.maxAttempts ?? settings.attempts)
  ) {
    // The failure belongs to data that has since been replaced; the newer data still gets its run.
    if (lease.superseded) return { type: 'retrying', error, delayMs: 0, costsAttempt: false };
    return { type: 'dead', error, reason: 'failed' };
  }
  let delayMs: number;
  try {
    delayMs = settings.backoff(lease.attempt, error);
    check.duration(delayMs, 'The result of backoff');
  } catch (fault) {
    onBadBackoff(fault);
    delayMs = FALLBACK_DELAY_MS;
  }
  return { type: 'retrying', error, delayMs, costsAttempt: true };
}
