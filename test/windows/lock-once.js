// Tries a folder's lock and prints the outcome. With `hold`, keeps it until it is killed: lock-once.js <dir> [hold]
import { resolve } from 'node:path';
import { lockFolder } from '../../lib/backend/file/lock.js';

const [dir, hold] = process.argv.slice(2);
console.log(
  await lockFolder(resolve(dir), 0).then(
    () => 'owner',
    ({ code }) => code,
  ),
);
if (hold) setInterval(() => {}, 1000);
