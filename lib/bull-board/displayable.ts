import { types } from 'node:util';
import { clip, show } from '../common/describe.js';

// The board fetches a whole page of payloads every few seconds, so each one is bounded.
const MAX_VALUES = 5000;
const MAX_CHARACTERS = 100_000;
const MAX_DEPTH = 50;
const CUT = '…';

/** A value as JSON for people to read. What JSON lacks is spelled out, as in `"10n"` or `{ Set: [1] }`. */
export function displayable(root: unknown): unknown {
  let values = MAX_VALUES;
  let characters = MAX_CHARACTERS;
  const parents: object[] = [];

  function text(value: string): string {
    const room = Math.max(characters, 100);
    characters -= value.length;
    return clip(value, room + 1);
  }

  function each<T, Shown>(items: Iterable<T>, convert: (item: T) => Shown, rest: Shown): Shown[] {
    const shown: Shown[] = [];
    for (const item of items) {
      if (values-- <= 0) return [...shown, rest];
      shown.push(convert(item));
    }
    return shown;
  }

  function container(value: object): unknown {
    if (Array.isArray(value)) return each(value, visit, CUT);
    if (types.isSet(value)) return { Set: each(value, visit, CUT) };
    if (types.isMap(value)) return { Map: each(value, visit, CUT) };
    const field = ([key, item]: [string, unknown]): [string, unknown] => [text(key), visit(item)];
    return Object.fromEntries(each(Object.entries(value), field, [CUT, CUT]));
  }

  function visit(value: unknown): unknown {
    if (typeof value === 'string') return text(value);
    if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return value;
    if (typeof value !== 'object' || types.isDate(value) || ArrayBuffer.isView(value)) return show(value);
    // The memory backend keeps references, so a payload may contain itself.
    if (parents.includes(value) || parents.length >= MAX_DEPTH) return CUT;
    parents.push(value);
    const shown = container(value);
    parents.pop();
    return shown;
  }

  return root === undefined ? null : visit(root);
}
