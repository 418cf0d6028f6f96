import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { Entry, PLAIN } from '../../lib/backend/local/entry.js';
import { EntryIndex } from '../../lib/backend/local/entry-index.js';
import { idText } from '../../lib/backend/local/id-text.js';
import { Deque } from '../../lib/common/collections/deque.js';
import { PatternIndex } from '../../lib/common/collections/pattern-index.js';
import { SortedList } from '../../lib/common/collections/sorted-list.js';

const seeded = { seed: 11, numRuns: 200 };

describe('the topic matcher', () => {
  const dotted = (...segments: string[]) =>
    fc.array(fc.constantFrom(...segments), { minLength: 1, maxLength: 5 }).map((parts) => parts.join('.'));

  function matches([head, ...tail]: string[], topic: string[]): boolean {
    if (head === undefined) return topic.length === 0;
    if (head === '**')
      return matches(tail, topic) || (topic.length > 0 && matches([head, ...tail], topic.slice(1)));
    return topic.length > 0 && (head === '*' || head === topic[0]) && matches(tail, topic.slice(1));
  }

  it('agrees with a backtracking matcher while patterns come and go', () => {
    const patterns = fc.array(fc.array(dotted('a', 'b', '', '*', '**'), { maxLength: 2 }));
    const property = fc.property(patterns, fc.array(dotted('a', 'b', '', '*', '**')), (lists, topics) => {
      const index = new PatternIndex<number>();
      lists.forEach((list, i) => index.add(list, i));
      for (let removed = 0; removed <= lists.length; removed++) {
        for (const topic of topics) {
          const hit = (i: number) =>
            i >= removed && lists[i].some((p) => matches(p.split('.'), topic.split('.')));
          expect([...index.match(topic)].sort()).toEqual([...lists.keys()].filter(hit).sort());
        }
        index.remove(lists[removed] ?? [], removed);
      }
    });
    fc.assert(property, seeded);
  });

  it('does not backtrack through a pattern full of **', () => {
    const index = new PatternIndex<string>();
    index.add([`${'**.a.'.repeat(39)}b`], 'found');
    expect(index.match(`${'a.'.repeat(99)}c`)).toEqual([]);
    expect(index.match(`${'a.'.repeat(99)}b`)).toEqual(['found']);
  });
});

it('SortedList agrees with a sorted array, across many chunks', () => {
  const list = new SortedList<number>((a, b) => a - b);
  const model: number[] = [];
  const steps = fc.sample(fc.noBias(fc.tuple(fc.nat(9), fc.nat(1e9))), { seed: 3, numRuns: 20_000 });
  for (const [i, [kind, random]] of steps.entries()) {
    if (model.length === 0 || kind < (i < 10_000 ? 7 : 2)) {
      const item = kind === 0 ? 1e9 + i : random + i / 1e5;
      list.add(item);
      model.splice(model.findLastIndex((other) => other < item) + 1, 0, item);
    } else {
      list.remove(model.splice(kind % 2 ? 0 : random % model.length, 1)[0]);
    }
    const offset = random % (model.length + 1);
    if (i % 50 === 0) expect(list.slice(offset, 700)).toEqual(model.slice(offset, offset + 700));
    const found = list.firstWhere((item) => item >= (model[offset] ?? Infinity));
    if (found !== model[offset] || list.last !== model.at(-1)) throw new Error(`Lookups differ at step ${i}`);
    if (list.first !== model[0] || list.size !== model.length) throw new Error(`They differ at step ${i}`);
  }
});

it('Deque agrees with an array', () => {
  const property = fc.property(fc.array(fc.option(fc.nat(), { freq: 3 }), { size: 'medium' }), (steps) => {
    const [deque, model] = [new Deque<number>(), [] as number[]];
    for (const step of steps) {
      if (step === null) expect(deque.shift()).toBe(model.shift());
      else for (const target of [deque, model]) target.push(step);
      expect([deque.first, deque.size]).toEqual([model[0], model.length]);
    }
  });
  fc.assert(property, seeded);
});

it('EntryIndex agrees with a Map', () => {
  const property = fc.property(fc.array(fc.integer({ min: -5, max: 12 }), { size: 'medium' }), (steps) => {
    const [index, model] = [new EntryIndex(), new Map<number, Entry>()];
    for (const id of steps.map((step) => step * 30)) {
      expect(index.get(id)).toBe(model.get(id));
      if (model.has(id)) index.delete(model.get(id)!);
      if (!model.delete(id)) index.add(model.set(id, new Entry(id, 'q', 0, PLAIN, undefined)).get(id)!);
    }
    const ids: number[] = [];
    index.forEach(({ id }) => ids.push(id));
    expect(ids).toEqual([...model.keys()].sort((a, b) => a - b));
  });
  fc.assert(property, seeded);
});

it('idText writes a number in decimal', () => {
  const ids = [1, 999, 1000, 1001, 20_070, 2 ** 31, Number.MAX_SAFE_INTEGER];
  expect(ids.map(idText)).toEqual(ids.map(String));
});
