// npm run test:fast: what needs no build, no Redis and no child process.
import config from './jest.config.js';

const [nest12] = config.projects;
// That test is about restarts, guests and Redis.
const testMatch = ['<rootDir>/test/{conformance,unit}/*.spec.ts', '!**/every-option.spec.ts'];

export default { ...config, projects: [{ ...nest12, testMatch, globals: { MEMORY_ONLY: true } }] };
