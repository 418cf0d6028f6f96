export { redisBackend, type RedisBackendOptions } from './backend.js';
export type { RedisCredentials } from './connection/login.js';
