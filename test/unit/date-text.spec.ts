import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { dateText } from '../../lib/common/codec/date-text.js';

const DAY = 86_400_000;

it('writes both ends of every day of a whole cycle of the calendar as toISOString does', () => {
  const wrong = [];
  for (let time = 0; time <= Date.UTC(2401, 0); time += DAY) {
    for (const date of [new Date(time - 1), new Date(time)]) {
      if (dateText(date) !== date.toISOString()) wrong.push(date);
    }
  }
  expect(wrong.slice(0, 5)).toEqual([]);
});

it('writes any other date as toISOString does', () => {
  const end = Date.UTC(10_000, 0);
  const times = fc.oneof(fc.integer({ min: 0, max: end }), fc.integer({ min: -8.64e15, max: 8.64e15 }));
  const property = fc.property(times, (time) => dateText(new Date(time)) === new Date(time).toISOString());
  fc.assert(property, { seed: 1, numRuns: 5000, examples: [[end - 1], [end]] });
});
