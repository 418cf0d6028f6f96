import { expect, it } from '@jest/globals';
import { PatternIndex } from '../../lib/common/collections/pattern-index.js';

it.each([
  [1000, 250],
  [1, 11_000],
])('forgets old matches of %d values before it holds %d topics', (values, topics) => {
  const index = new PatternIndex<number>();
  for (let i = 0; i < values; i++) index.add(['*'], i);
  const first = index.match('first');
  expect(index.match('first')).toBe(first);
  for (let i = 0; i < topics; i++) index.match(`${i}`);
  expect(index.match('first')).not.toBe(first);
  expect(index.match('first')).toEqual(first);
});
