// An attempt's outcome as the operation `settle` reads it.
import { encode } from '../../../common/codec/codec.js';
import { describeError, show } from '../../../common/describe.js';
import type { QueueSettings } from '../../backend.js';
import { reportLostResult } from '../../errors.js';
import type { Outcome } from '../../lease.js';
import { type Death, finite, type Job, toJobDraft, toKeyName } from '../protocol.js';
import { endingWithError, endingWithLostResult, endingWithResult } from '../queue/requests.js';
import type { Settlement } from '../script/operations.js';
import type { QueueClient } from '../script/queue-client.js';

type Queue = QueueClient & { readonly settings: QueueSettings };

export function settlementOf(queue: Queue, job: Job, outcome: Outcome, watched: boolean): Settlement {
  if (outcome.type === 'retrying') {
    const { type, error, delayMs, ...terms } = outcome;
    const lastError = JSON.stringify(describeError(error));
    return { ...terms, outcome: type, delayMs: Math.ceil(delayMs), lastError };
  }
  const settlement =
    outcome.type === 'dead'
      ? death(queue, outcome.error, outcome.reason)
      : completion(queue, job, outcome.result, watched);
  settlement.attempt = Number(job.atm ?? 0) + 1;
  settlement.publishes = outcome.publishes?.map((to) => ({
    queue: toKeyName(to.queue),
    draft: toJobDraft(to.draft),
  }));
  return settlement;
}

function death({ settings }: Queue, thrown: unknown, reason: Death['reason']): Settlement {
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
function completion(
  { client, name, settings }: Queue,
  job: Job,
  result: unknown,
  watched: boolean,
): Settlement {
  const keep = settings.keepCompletedMs > 0;
  const shown = keep || watched;
  // A request can still join a running message that has a dedupe key.
  const requested = job.replyTo !== undefined || job.deid !== undefined;
  // A watcher can join any message, but is rare enough for Redis to ask.
  const resultLeftOut = (!shown && result !== undefined) || undefined;
  const settlement: Settlement = {
    outcome: 'completed',
    keep,
    max: finite(settings.maxCompleted),
    resultLeftOut,
  };
  if (!shown && !requested) return settlement;
  try {
    const text = result === undefined ? undefined : encode(result, client.host.maxPayloadBytes);
    if (shown) settlement.value = text;
    settlement.ending = endingWithResult(requested ? text : undefined);
  } catch (error) {
    // The work is done, so a result that cannot be stored must not make it run again.
    if (shown) reportLostResult(client.host.reporter, name, job.id, error);
    settlement.ending = endingWithLostResult(error);
  }
  return settlement;
}
