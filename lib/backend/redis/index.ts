export { redisBackend, type RedisBackendOptions } from './backend.js';
