// npm run test:fast: what needs no build, no Redis and no child process.
import config from './jest.config.js';

const [nest12] = config.projects;
const testMatch = ['<rootDir>/test/{conformance,unit}/*.spec.ts'];

export default { ...config, projects: [{ ...nest12, testMatch, globals: { MEMORY_ONLY: true } }] };
