import { join } from 'node:path';
import { inPieces } from '../../../common/collections/pieces.js';
import { codeOf, show } from '../../../common/describe.js';
import { nextTurn } from '../../../common/runtime/time.js';
import { ensureDir, retryWhileBusy, withFile, writeAll } from '../disk.js';
import type { Folder } from '../salvage.js';
import { TextLoader, toLines } from './text-format.js';

/** A sync of much more than this would hold up the syncs of other files. */
const SYNC_BYTES = 16 * 1024 * 1024;

/** A set's text file, which is only ever replaced whole. */
export class TextFile {
  readonly path: string;
  size = 0;
  private readonly draftPath: string;
  private readonly draftWasLeft: boolean;

  constructor(
    private readonly folder: Folder,
    private readonly dir: string,
    stem: string,
    files: readonly string[],
  ) {
    this.path = join(dir, `${stem}.txt`);
    this.draftPath = join(dir, `${stem}.tmp`);
    this.draftWasLeft = files.includes(`${stem}.tmp`);
  }

  async load(members: Set<string>): Promise<void> {
    await withFile(this.folder.disk, this.path, 'r', (fd) => this.read(fd, members)).catch((error) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
    if (this.draftWasLeft) await this.removeDraft();
  }

  /** `members` may go on changing meanwhile. */
  async replace(members: Set<string>): Promise<void> {
    const { disk } = this.folder;
    try {
      await ensureDir(disk, this.dir);
      const size = await withFile(disk, this.draftPath, 'w+', (fd) => this.write(fd, members));
      await retryWhileBusy(() => disk.rename(this.draftPath, this.path));
      await disk.syncDir(this.dir);
      this.size = size;
    } catch (error) {
      await this.removeDraft().catch(() => {});
      throw error;
    }
  }

  private async read(fd: number, members: Set<string>): Promise<void> {
    const loader = new TextLoader(this.folder.disk, fd, this.path, members);
    this.size = await loader.load();
    for (const [problem, line] of loader.doubts) {
      this.folder.reporter.warn(
        `Line ${line} of ${show(this.path)} is the first to ${problem}. Each whole line is a value. ` +
          'If that is not meant, stop the application and edit the file.',
      );
    }
  }

  private async write(fd: number, members: Set<string>): Promise<number> {
    const { disk } = this.folder;
    let position = 0;
    let synced = 0;
    // Values added from now on come last and go to the new journal, so there is no need to chase them.
    for (const piece of inPieces(members, members.size)) {
      const bytes = toLines(piece);
      writeAll(disk, fd, bytes, bytes.length, position);
      position += bytes.length;
      if (position - synced >= SYNC_BYTES) {
        await disk.sync(fd);
        synced = position;
      }
      await nextTurn();
    }
    await disk.sync(fd);
    return position;
  }

  private removeDraft(): Promise<void> {
    return retryWhileBusy(() => this.folder.disk.remove(this.draftPath));
  }
}
