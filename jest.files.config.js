// npm run test:files: the file backend's tests, for any system. They need no Redis and no browser.
import { onlyOn } from './jest.config.js';

export default {
  ...onlyOn('file', ['conformance', 'crash', 'guest', 'process']),
  // A sync takes longer on macOS, and starting a process on Windows.
  testTimeout: 120_000,
};
