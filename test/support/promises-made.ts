import assert from 'node:assert/strict';

/** `undefined` says that the thing is absent. */
export type Value = string | undefined;

interface History {
  readonly values: Value[];
  /** The oldest value that a kill may leave, and that a power cut may. */
  acknowledged: number;
  synced: number;
}

/**
 * What the application has been told, and so what a crash may leave. Each thing has a history of
 * values, and after a crash must hold the last one that was promised, or a later one.
 */
export class PromisesMade {
  highestId = 0;
  /** Things that were published all or none. */
  readonly together: string[][] = [];
  private readonly histories = new Map<string, History>();

  /** Says that a thing is about to change. Call the result once the change is acknowledged. */
  change(thing: string, value: Value) {
    if (!this.histories.has(thing))
      this.histories.set(thing, { values: [undefined], acknowledged: 0, synced: 0 });
    const history = this.histories.get(thing)!;
    const index = history.values.push(value) - 1;
    return (synced: boolean) => {
      history.acknowledged = Math.max(history.acknowledged, index);
      if (synced) history.synced = Math.max(history.synced, index);
    };
  }

  latest(thing: string) {
    return this.histories.get(thing)?.values.at(-1);
  }

  /** Whether a crash now could not undo the thing's first value. */
  mustHaveExisted(thing: string, powerCut: boolean) {
    return this.histories.get(thing)![powerCut ? 'synced' : 'acknowledged'] > 0;
  }

  /** Call before a sync, and call the result if it succeeds. */
  syncing(covers: (thing: string) => boolean) {
    const covered = [...this.histories].filter(([thing]) => covers(thing));
    const marks = covered.map(([, history]) => ({ history, index: history.acknowledged }));
    return () => marks.forEach(({ history, index }) => (history.synced = Math.max(history.synced, index)));
  }

  /** A check of what is found after a crash at this instant. */
  owed(powerCut: boolean) {
    const allowed = new Map<string, Value[]>();
    for (const [thing, { values, acknowledged, synced }] of this.histories) {
      allowed.set(thing, values.slice(powerCut ? synced : acknowledged));
    }
    const groups = this.together.map((things) => things.filter((thing) => this.latest(thing) !== undefined));
    return (found: Map<string, string>) => {
      for (const thing of new Set([...allowed.keys(), ...found.keys()])) {
        const values = allowed.get(thing) ?? [];
        const value = found.get(thing);
        if (!values.includes(value)) assert.fail(`${thing} is ${value}, not one of [${values.map(String)}]`);
      }
      for (const things of groups) {
        const present = things.filter((thing) => found.has(thing));
        // A message that has run cannot be taken back, and its result may outlive an unsynced publish.
        const lost = things.every((thing) => allowed.get(thing)!.includes(undefined));
        if (powerCut && lost && present.every((thing) => !found.get(thing)!.includes('waiting'))) continue;
        if (present.length > 0) assert.equal(`${present}`, `${things}`, `Only ${present} of ${things}`);
      }
    };
  }
}
