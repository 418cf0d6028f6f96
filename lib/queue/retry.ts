import type { QueueSettings } from '../backend/backend.js';
import type { Lease, Outcome } from '../backend/lease.js';
import * as check from '../common/check.js';
import { codeOf, isDiskFull } from '../common/describe.js';
import type { RetryLater } from '../common/errors.js';

const FALLBACK_DELAY_MS = 1000;
/** A `RetryLater` costs no attempt, so with no wait at all it would spin. */
const SOON_MS = 250;
/** Ten years. More than that is a mistake, such as a point in time that was taken for a delay. */
const MAX_DELAY_MS = 10 * 365 * 86_400_000;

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
  return codeOf(error) === 'RETRY_LATER' && typeof (error as RetryLater).delayMs === 'number';
}

/** The delay of a `RetryLater`, unless it is of no use. It often comes from a header, so it can be anything. */
export function askedDelay({ delayMs }: RetryLater): number | undefined {
  return Number.isFinite(delayMs) && delayMs <= MAX_DELAY_MS ? delayMs : undefined;
}

/** Decides what a failed attempt leads to. `onBadBackoff` hears of a backoff function's own faults. */
export function outcomeOfFailure(
  thrown: unknown,
  lease: Lease,
  settings: QueueSettings,
  onBadBackoff: (error: unknown) => void,
): Exclude<Outcome, { type: 'completed' }> {
  const error = Refusal.is(thrown) ? thrown.error : thrown;
  const backoff = (): number => {
    try {
      const delayMs = settings.backoff(lease.attempt, error);
      check.duration(delayMs, 'The result of backoff');
      return Math.min(delayMs, MAX_DELAY_MS);
    } catch (fault) {
      onBadBackoff(fault);
      return FALLBACK_DELAY_MS;
    }
  };
  if (isRetryLater(error)) {
    const asked = askedDelay(error) ?? backoff();
    const delayMs = asked > 0 ? Math.ceil(asked) : SOON_MS;
    const { lastError, postponed = 0 } = lease.history ?? {};
    return {
      type: 'retrying',
      error,
      delayMs,
      costsAttempt: false,
      wholeQueue: error.wholeQueue,
      wholeGroup: lease.group !== undefined && error.wholeGroup,
      postponed: postponed + 1,
      yields: lastError?.code === 'RETRY_LATER',
    };
  }
  // Handlers go on while their own disk or Redis is full, which must not kill the messages of those that publish.
  if (codeOf(error) === 'STORAGE' && (isDiskFull(error) || codeOf((error as Error).cause) === 'OOM')) {
    return { type: 'retrying', error, delayMs: FALLBACK_DELAY_MS, costsAttempt: false };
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
  return { type: 'retrying', error, delayMs: backoff(), costsAttempt: true };
}
