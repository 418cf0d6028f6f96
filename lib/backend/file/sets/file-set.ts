import { codeOf, show } from '../../../common/describe.js';
import { StorageError } from '../../../common/errors.js';
import { RESOLVED } from '../../../common/runtime/pacer.js';
import { Turns } from '../../../common/runtime/promises.js';
import type { SetChanges, SetStore } from '../../backend.js';
import { storageError } from '../disk.js';
import type { LoggedSet } from '../log/set-log.js';
import type { Folder } from '../salvage.js';
import type { Journal } from './journal.js';
import { loadText, replaceText } from './text-file.js';

const MIN_FOLD_BYTES = 1024 * 1024;

export const NO_CHANGES: SetChanges = { cleared: false, values: new Map() };

/**
 * One set on disk: its text file, a journal to apply to that, and its latest changes in the message log.
 *
 * A fold starts a new file of the journal, copies the members to the text file while they go on changing, and
 * then removes the older files, oldest first. That is safe at every step because the files that remain are
 * always the latest, and applying them to a text that already has some of them changes nothing. After a crash
 * they start another fold, which replaces any draft that was left.
 */
export class FileSet implements SetStore {
  /** A set that is not open has none, and only takes its changes from the log into a journal. */
  private members: Set<string> | undefined;
  private readonly turns = new Turns();
  private textBytes = 0;
  private bytesSinceFold = 0;
  private folding: Promise<void> | undefined;
  /** Others have deleted or replaced one of the files, so those that are left do not add up to the set. */
  private incomplete = false;

  constructor(
    private readonly folder: Folder,
    private readonly name: string,
    private readonly textPath: string,
    private readonly journal: Journal,
    private readonly logged: LoggedSet,
  ) {}

  /** Fills `members` from the text file, the journal and the log, in that order. */
  load(members: Set<string>): Promise<void> {
    return this.turns.take(async () => {
      try {
        this.textBytes = await loadText(this.folder, this.textPath, members);
        await this.journal.replay(members);
      } catch (error) {
        throw storageError('load the set', this.textPath, error);
      }
      for (const { value, present } of this.logged.unsaved) members[present ? 'add' : 'delete'](value!);
      this.members = members;
      if (this.journal.files.length > 0) this.startFold();
    });
  }

  writeAhead(value: string, present: boolean): void {
    this.logged.add(value, present);
  }

  async write(changes: SetChanges): Promise<void> {
    const { last } = this.logged;
    await this.turns.take(() => this.append(last, changes));
    // Outside the turn, because a write to the log can wait for compaction, and that for `saveLogged`.
    await this.logged.retire(last);
  }

  /** Puts the changes that only the log has in the journal. */
  saveLogged(): Promise<void> {
    const { last } = this.logged;
    return this.turns.take(() => this.append(last, NO_CHANGES));
  }

  /** The members are all in memory, so a lost file of this set is made good by a fold. */
  noteLoss(path: string): void {
    const ours = path === this.textPath || this.journal.files.some((file) => file.path === path);
    if (!ours || !this.members || this.incomplete) return;
    this.incomplete = true;
    const error = new StorageError(
      `${show(path)} was deleted, moved or replaced while the application ran. The set is whole in memory, ` +
        'and its next change stores all of it again, as does a shutdown that finds a file missing. ' +
        'Edit its files only while the application is stopped.',
    );
    const what = `The set ${show(this.name)} has lost a file`;
    void RESOLVED.then(() => this.folder.reporter.fault(what, error, { set: this.name }));
  }

  async close(): Promise<void> {
    await this.folding;
    if (this.journal.files.length > 0 || this.textIsGone()) this.startFold();
    await this.folding;
  }

  /** Asks the disk, as `incomplete` comes late and is also set by an edit, which an unchanged set leaves alone. */
  private textIsGone(): boolean {
    const { disk } = this.folder;
    try {
      if (this.textBytes > 0) disk.close(disk.open(this.textPath, 'r'));
      return false;
    } catch (error) {
      return codeOf(error) === 'ENOENT';
    }
  }

  /** Appends the log's changes up to a number, and then `changes`, which are newer. */
  private async append(upTo: number, changes: SetChanges): Promise<void> {
    const older = changes.cleared
      ? []
      : this.logged.unsaved.filter(({ number, value }) => number <= upTo && !changes.values.has(value!));
    if (older.length > 0) {
      const values = new Map(changes.values);
      for (const { value, present } of older) values.set(value!, present);
      changes = { cleared: false, values };
    }
    if (!changes.cleared && changes.values.size === 0) return;
    if (this.incomplete) {
      await this.folding;
      this.startFold();
    }
    const bytes = await this.journal.append(changes);
    this.logged.saved(upTo);
    // Clearing a set makes the whole of its text file waste.
    this.bytesSinceFold += bytes + (changes.cleared ? this.textBytes : 0);
    if (this.bytesSinceFold > Math.max(MIN_FOLD_BYTES, this.textBytes)) this.startFold();
  }

  /** Called only between appends. If the fold fails, the journal stays until the next one. */
  private startFold(): void {
    if (!this.members || this.folding) return;
    this.incomplete = false;
    this.bytesSinceFold = 0;
    const removeFolded = this.journal.seal();
    this.folding = replaceText(this.folder, this.textPath, this.members)
      .then((size) => (this.textBytes = size))
      .then(removeFolded)
      .catch((error) => {
        const what = `Could not update the text file of the set ${show(this.name)}; its journal is kept`;
        this.folder.reporter.fault(what, storageError('write', this.textPath, error), { set: this.name });
      })
      .finally(() => (this.folding = undefined));
  }
}
