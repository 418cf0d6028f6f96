// An application that waits for the folder keeps writing `lock.wanted`. A guest that holds the folder then
// hands it over, and other guests do not take it first. A file works wherever the lock does.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { quietly, realDisk, writeHint } from '../disk.js';
import { LOCK_NAME } from './holder.js';

/** An older notice is that of an application that was killed while it waited. */
const FRESH_MS = 1000;

const pathIn = (dir: string): string => join(dir, `${LOCK_NAME}.wanted`);

export function askFor(dir: string): void {
  writeHint(realDisk, pathIn(dir), '');
}

export function stopAsking(dir: string): void {
  quietly(() => fs.unlinkSync(pathIn(dir)));
}

/** For the holder, which has removed any notice that was there before it. */
export function isWanted(dir: string): boolean {
  return fs.existsSync(pathIn(dir));
}

export function wasJustWanted(dir: string): boolean {
  const writtenAt = quietly(() => fs.statSync(pathIn(dir)).mtimeMs) ?? 0;
  return Math.abs(Date.now() - writtenAt) < FRESH_MS;
}
