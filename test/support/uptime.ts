import { jest } from '@jest/globals';
import { performance } from 'node:perf_hooks';
import { cleanUp } from './app.js';

/** Gives a function that makes the library believe that so many ms have passed. No timer fires sooner for it. */
export function skippableUptime() {
  const real = performance.now.bind(performance);
  let skipped = 0;
  const spy = jest.spyOn(performance, 'now').mockImplementation(() => real() + skipped);
  cleanUp(() => spy.mockRestore());
  return (ms: number) => void (skipped += ms);
}
