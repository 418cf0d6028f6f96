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
  /** The calls that still count against a quota, oldest first. */
  calls: { customer?: string; countsUntil: number }[] = [];

  // The outage is kept in a set so that every instance sees it.
  constructor(@InjectSet('faults') readonly faults: PersistentSet) {}

  async define(word: string, customer: string | undefined, signal: AbortSignal): Promise<Definition[]> {
    if (this.faults.has('outage')) throw new Error('The dictionary is down. End the outage, then retry.');

    const now = Date.now();
    this.calls = this.calls.filter(({ countsUntil }) => countsUntil > now);
    const used = this.calls.filter((call) => call.customer === customer);
    // Names the time when the whole quota is back, so that one 429 is not followed by many short ones.
    if (used.length >= this.quota.max) throw new TooManyRequests(used.at(-1)!.countsUntil - now);
    this.calls.push({ customer, countsUntil: now + this.quota.perMs });

    await setTimeout(this.delayMs, undefined, { signal });
    return definitionsOf(word);
  }
}
