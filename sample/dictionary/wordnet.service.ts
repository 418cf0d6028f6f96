import { Injectable } from '@nestjs/common';
import { InjectSet, PersistentSet } from 'nestjs-tiny-mq';
import { setTimeout } from 'node:timers/promises';
import { type Definition, definitionsOf } from '../wordnet/wordnet.js';

function milliseconds(name: string, fallback: string): number {
  const given = process.env[name] || fallback;
  if (/^\d{1,9}$/.test(given)) return Number(given);
  throw new Error(`${name} is ${JSON.stringify(given)}; it must be whole milliseconds, such as ${fallback}.`);
}

export class TooManyRequests extends Error {
  constructor(readonly retryAfterMs: number) {
    super('429 Too Many Requests');
  }
}

/** Stands for a slow remote API that has a quota for each customer, and is sometimes down. */
@Injectable()
export class WordnetService {
  delayMs = milliseconds('LOOKUP_DELAY_MS', '800');
  readonly quota = { max: 25, perMs: milliseconds('QUOTA_MS', '15000') };
  readonly usage = new Map<string | undefined, { calls: number; resetsAt: number }>();

  // The outage is kept in a set so that every instance sees it.
  constructor(@InjectSet('faults') readonly faults: PersistentSet) {}

  async define(word: string, customer: string | undefined, signal: AbortSignal): Promise<Definition[]> {
    if (this.faults.has('outage')) throw new Error('The dictionary is down. End the outage, then retry.');

    const now = Date.now();
    for (const [name, { resetsAt }] of this.usage) if (resetsAt <= now) this.usage.delete(name);
    const used = this.usage.get(customer) ?? { calls: 0, resetsAt: now + this.quota.perMs };
    this.usage.set(customer, used);
    if (++used.calls > this.quota.max) throw new TooManyRequests(used.resetsAt - now);

    await setTimeout(this.delayMs, undefined, { signal });
    return definitionsOf(word);
  }
}
