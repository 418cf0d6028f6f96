// A set's text file, which is only ever replaced whole. Both functions return its size.
import { dirname } from 'node:path';
import { inPieces } from '../../../common/collections/pieces.js';
import { codeOf, show } from '../../../common/describe.js';
import { nextTurn } from '../../../common/runtime/time.js';
import { ensureDir, replaceFile, withFile, writeAll } from '../disk.js';
import type { Folder } from '../salvage.js';
import { TextLoader, toLines } from './text-format.js';

/** A sync of much more than this would hold up the syncs of other files. */
const SYNC_BYTES = 16 * 1024 * 1024;

export function loadText({ disk, reporter }: Folder, path: string, members: Set<string>): Promise<number> {
  return withFile(disk, path, 'r', async (fd) => {
    const loader = new TextLoader(disk, fd, path, members);
    const size = await loader.load();
    for (const [problem, line] of loader.doubts) {
      reporter.warn(
        `Line ${line} of ${show(path)} is the first to ${problem}. Each whole line is a value. ` +
          'If that is not meant, stop the application and edit the file.',
      );
    }
    return size;
  }).catch((error) => (codeOf(error) === 'ENOENT' ? 0 : Promise.reject(error)));
}

/** `members` may go on changing meanwhile. */
export async function replaceText({ disk }: Folder, path: string, members: Set<string>): Promise<number> {
  let size = 0;
  let synced = 0;
  await ensureDir(disk, dirname(path));
  await replaceFile(disk, path, path.replace(/txt$/, 'tmp'), async (fd) => {
    // Values added from now on come last and go to the new journal, so there is no need to chase them.
    for (const piece of inPieces(members, members.size)) {
      const bytes = toLines(piece);
      writeAll(disk, fd, bytes, bytes.length, size);
      size += bytes.length;
      if (size - synced >= SYNC_BYTES) {
        await disk.sync(fd);
        synced = size;
      }
      await nextTurn();
    }
  });
  return size;
}
