// For node --import: kills the process just before its DIE_AT_WRITE-th large write of records to a file.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const PADDING = 0xfd;
const { writeSync } = fs;
let left = Number(process.env.DIE_AT_WRITE);
fs.writeSync = (fd, buffer, offset, length, position) => {
  if (length > 1000 && buffer[offset] !== PADDING && --left === 0) process.kill(process.pid, 'SIGKILL');
  return writeSync(fd, buffer, offset, length, position);
};
syncBuiltinESMExports();
