// npm run test:fast: what needs no build, no Redis and no child process.
import { onlyOn } from './jest.config.js';

// every-option.spec.ts is about restarts, guests and Redis.
export default onlyOn('memory', ['conformance', 'unit'], ['conformance/every-option']);
