// An attempt's outcome as the operation `settle` reads it.
import { encode } from '../../../common/codec/codec.js';
import { describeError, show } from '../../../common/describe.js';
import type { Host, QueueSettings } from '../../backend.js';
import { reportLostResult } from '../../errors.js';
import type { Outcome } from '../../lease.js';
import { type Death, finite, type Job } from '../protocol.js';
import { endingWithError, endingWithLostResult, endingWithResult } from '../queue/requests.js';

export interface Settlement {
  readonly outcome: Outcome['type'] | 'returned';
  /** What to send instead if Redis answers that the job is watched. */
  readonly withResult?: () => Settlement;
  readonly [field: string]: unknown;
}

interface Queue {
  readonly client: { readonly host: Host };
  readonly name: string;
  readonly settings: QueueSettings;
}

export function retry({
  error,
  delayMs,
  costsAttempt,
  wholeQueue,
}: Outcome & { type: 'retrying' }): Settlement {
  const lastError = JSON.stringify(describeError(error));
  return { outcome: 'retrying', delayMs: Math.ceil(delayMs), costsAttempt, wholeQueue, lastError };
}

export function death({ settings }: Queue, thrown: unknown, reason: Death['reason']): Settlement {
  const error = describeError(thrown);
  return {
    outcome: 'dead',
    keep: settings.keepDeadMs > 0,
    max: finite(settings.maxDead),
    death: JSON.stringify({ error, reason } satisfies Death),
    value: show(error.message),
    ending: endingWithError(thrown),
  };
}

/** The result is sent only if it is kept, requested or watched. */
export function completion(queue: Queue, job: Job, result: unknown, watched = false): Settlement {
  const { client, name, settings } = queue;
  const keep = settings.keepCompletedMs > 0;
  const shown = keep || watched;
  // A request can still join a running message that has a dedupe key.
  const requested = job.replyTo !== undefined || job.deid !== undefined;
  // A watcher can join any message, but is rare enough for Redis to ask.
  const resultLeftOut = (!shown && result !== undefined) || undefined;
  const withResult = resultLeftOut && ((): Settlement => completion(queue, job, result, true));
  const settlement = {
    outcome: 'completed',
    keep,
    max: finite(settings.maxCompleted),
    resultLeftOut,
    withResult,
  } as const;
  if (!shown && !requested) return settlement;
  try {
    const text = result === undefined ? undefined : encode(result, client.host.maxPayloadBytes);
    return {
      ...settlement,
      value: shown ? text : undefined,
      ending: endingWithResult(requested ? text : undefined),
    };
  } catch (error) {
    // The work is done, so a result that cannot be stored must not make it run again.
    if (shown) reportLostResult(client.host.reporter, name, job.id, error);
    return { ...settlement, ending: endingWithLostResult(error) };
  }
}
