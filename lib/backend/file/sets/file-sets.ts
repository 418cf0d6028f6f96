import { join } from 'node:path';
import { show } from '../../../common/describe.js';
import type { SetCopy, SetStore } from '../../backend.js';
import { storageError, unlessMissing } from '../disk.js';
import { FrameWriter } from '../frames.js';
import type { SetLog } from '../log/set-log.js';
import type { Folder } from '../salvage.js';
import { hintOf, isStray, stemOf } from './file-names.js';
import { FileSet, NO_CHANGES } from './file-set.js';
import { Journal } from './journal.js';

const MAX_STRAYS_NAMED = 10;

interface Listing {
  readonly texts: Set<string>;
  /** The other files, which a clean close would have removed. */
  readonly leftovers: string[];
}

/** The sets of one data folder, in `<dir>/sets`. No file stays open between writes. */
export class FileSets {
  private readonly dir: string;
  private readonly writer: FrameWriter;
  /** By the stem of their files: those that are open, and those that only had changes in the log. */
  private readonly sets = new Map<string, FileSet>();
  private listing: Listing | undefined;

  constructor(
    private readonly folder: Folder,
    private readonly log: SetLog,
  ) {
    this.dir = join(folder.dir, 'sets');
    this.writer = new FrameWriter(folder.disk);
    folder.guard?.watch(this.dir, (path) => this.sets.forEach((set) => set.noteLoss(path)));
    log.save = async () => {
      for (const [name, { unsaved }] of log.sets) if (unsaved.length > 0) await this.named(name).saveLogged();
    };
  }

  async open(name: string, copy: SetCopy): Promise<SetStore> {
    const set = this.named(name);
    await set.load(copy.members);
    const { texts } = this.listing!;
    const alike = hintOf(name);
    // The file may be that of another set, so it is named only where it would explain an empty one.
    const isNew = copy.members.size === 0 && !texts.has(`${stemOf(name)}.txt`);
    if (isNew && texts.has(`${alike}.txt`) && !this.sets.has(alike)) this.warnOfName(`${alike}.txt`, name);
    return set;
  }

  /** Moves the changes in the log to the journals, and tells whether all went. Reports rather than rejects. */
  async emptyLog(): Promise<boolean> {
    for (const [name, logged] of this.log.sets) {
      try {
        if (logged.live) await this.named(name).write(NO_CHANGES);
      } catch (error) {
        const what = `Could not update the files of the set ${show(name)}; its changes are kept in the log`;
        this.folder.reporter.fault(what, error, { set: name });
      }
    }
    return [...this.log.sets.values()].every(({ live }) => !live);
  }

  /** Brings the text file of each changed set up to date. Reports rather than rejects. */
  async close(): Promise<void> {
    for (const set of this.sets.values()) await set.close();
    this.sets.clear();
  }

  private named(name: string): FileSet {
    const stem = stemOf(name);
    let set = this.sets.get(stem);
    if (set === undefined) {
      // One listing serves every set, because a set's files change only once it is in `sets`.
      const { leftovers } = (this.listing ??= this.survey());
      const base = join(this.dir, stem);
      const journal = new Journal(this.folder, base, leftovers, this.writer);
      set = new FileSet(this.folder, name, `${base}.txt`, journal, this.log.of(name));
      this.sets.set(stem, set);
    }
    return set;
  }

  private survey(): Listing {
    const files = this.list();
    const strays = files.filter(isStray).sort();
    for (const file of strays.slice(0, MAX_STRAYS_NAMED))
      this.warnOfName(file, file.replace(/(\.[a-z]+)+$/i, ''));
    if (strays.length > MAX_STRAYS_NAMED) {
      this.folder.reporter.warn(
        `${strays.length - MAX_STRAYS_NAMED} more files in ${show(this.dir)} belong to no set.`,
      );
    }
    const isText = (file: string): boolean => file.endsWith('.txt');
    return { texts: new Set(files.filter(isText)), leftovers: files.filter((file) => !isText(file)) };
  }

  private warnOfName(file: string, set: string): void {
    this.folder.reporter.warn(
      `${show(join(this.dir, file))} is not the file of the set ${show(set)}, which is "${stemOf(set)}.txt". ` +
        'To load it as that set, stop the application and give it that name.',
    );
  }

  private list(): string[] {
    try {
      return unlessMissing(() => this.folder.disk.list(this.dir)) ?? [];
    } catch (error) {
      throw storageError('list', this.dir, error);
    }
  }
}
