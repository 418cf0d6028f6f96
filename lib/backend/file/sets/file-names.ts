import { createHash } from 'node:crypto';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

const PLAIN = /^[a-z0-9-]+$/;
/** A hash does not give its name back, so a set that is found only by its files goes by NUL and their stem. */
const NAMED_BY_STEM = /^\0[a-z0-9-]+_[\da-f]{32}$/;
const JOURNAL = /^(.+)\.(\d+)\.journal$/;

/**
 * What the names of a set's files start with. Only a plain name stands for itself. Any other gets a
 * hint and a hash, which no file system can shorten, fold in case or take for a path.
 */
export function stemOf(name: string): string {
  if (PLAIN.test(name)) return name;
  if (NAMED_BY_STEM.test(name)) return name.slice(1);
  // UTF-8 would turn every lone surrogate into the same bytes.
  const hash = createHash('sha256').update(name, 'utf16le').digest('hex');
  return `${hintOf(name)}_${hash.slice(0, 32)}`;
}

export function hintOf(name: string): string {
  return (name.toLowerCase().match(/[a-z0-9]+/g) ?? ['set']).join('-').slice(0, 40);
}

/** The listed name of the set whose text file or journal this is, if any. */
function setOf(file: string): string | undefined {
  const stem = (JOURNAL.exec(file) ?? /^(.+)\.txt$/.exec(file))?.[1] ?? '';
  if (PLAIN.test(stem)) return stem;
  return NAMED_BY_STEM.test(`\0${stem}`) ? `\0${stem}` : undefined;
}

/** Whether no set would ever use a file of this name. Hidden files are the system's or an editor's. */
export function isStray(file: string): boolean {
  return !file.startsWith('.') && !setOf(file.replace(/\.tmp$/, '.txt'));
}

/** The name under which `storedSets` lists a set. */
export function listedName(name: string): string {
  return PLAIN.test(name) ? name : `\0${stemOf(name)}`;
}

/** The sets that have a file in a data folder. */
export function storedSets(dataDir: string): string[] {
  const dir = join(dataDir, 'sets');
  return existsSync(dir) ? [...new Set(readdirSync(dir).flatMap((file) => setOf(file) ?? []))] : [];
}

/** The numbers of a set's journals among the files of a folder, oldest first. */
export function journalNumbers(stem: string, files: readonly string[]): number[] {
  const matches = files.map((file) => JOURNAL.exec(file));
  return matches.flatMap((match) => (match?.[1] === stem ? [Number(match[2])] : [])).sort((a, b) => a - b);
}
