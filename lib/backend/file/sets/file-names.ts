import { createHash } from 'node:crypto';

const PLAIN = /^[a-z0-9-]+$/;
const JOURNAL = /^(.+)\.(\d+)\.journal$/;

/**
 * What the names of a set's files start with. Only a plain name stands for itself. Any other gets a
 * hint and a hash, which no file system can shorten, fold in case or take for a path.
 */
export function stemOf(name: string): string {
  if (PLAIN.test(name)) return name;
  const words = name.toLowerCase().match(/[a-z0-9]+/g) ?? ['set'];
  // UTF-8 would turn every lone surrogate into the same bytes.
  const hash = createHash('sha256').update(name, 'utf16le').digest('hex');
  return `${words.join('-').slice(0, 40)}_${hash.slice(0, 32)}`;
}

export function journalName(stem: string, number: number): string {
  return `${stem}.${number}.journal`;
}

/** The numbers of a set's journals among the files of a folder, oldest first. */
export function journalNumbers(stem: string, files: readonly string[]): number[] {
  const matches = files.map((file) => JOURNAL.exec(file));
  return matches.flatMap((match) => (match?.[1] === stem ? [Number(match[2])] : [])).sort((a, b) => a - b);
}
