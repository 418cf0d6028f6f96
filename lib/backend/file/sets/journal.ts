// What happened to a set since its text file was written, in the files `<stem>.<number>.journal`, which apply in
// the order of their numbers. They hold frames (../frames.ts) of the three types below, whose body is one text:
// a JSON array of values, which is empty for `CLEAR`. Each frame has the format version as its flags, so it can
// be read though those before it are damaged.
import { basename, dirname } from 'node:path';
import { inPieces, valuesThatAre } from '../../../common/collections/pieces.js';
import { show } from '../../../common/describe.js';
import { DataFormatError } from '../../../common/errors.js';
import { nextTurn } from '../../../common/runtime/time.js';
import type { SetChanges } from '../../backend.js';
import { ensureDir, quietly, removeDurably, storageError, withFile } from '../disk.js';
import { FrameReader, type FrameWriter, gapsBetween, type Span } from '../frames.js';
import { type Folder, makeDurable, setAside } from '../salvage.js';
import { journalNumbers } from './file-names.js';

const VERSION = 1;
const CLEAR = 1;
const DELETE = 2;
const ADD = 3;
const BYTES_PER_TURN = 64 * 1024;

interface JournalFile {
  readonly path: string;
  /** How many bytes are known to be synced. */
  size: number;
  /** Whether a failed append may have left bytes past `size`. */
  ragged: boolean;
}

/** Removals come first, so that no part of a write takes a set past its limit. */
function* framesOf(changes: SetChanges): Generator<[type: number, values: string[]]> {
  if (changes.cleared) yield [CLEAR, []];
  for (const piece of inPieces(valuesThatAre(false, changes.values))) yield [DELETE, piece];
  for (const piece of inPieces(valuesThatAre(true, changes.values))) yield [ADD, piece];
}

function apply(frame: FrameReader, path: string, members: Set<string>): void {
  if (frame.flags !== VERSION) {
    throw new DataFormatError(
      `${show(path)} has format version ${frame.flags}, and this release reads version ${VERSION}. ` +
        'Upgrade nestjs-tiny-mq.',
    );
  }
  if (frame.type === CLEAR) members.clear();
  for (const value of JSON.parse(frame.text()) as string[]) {
    if (frame.type === ADD) members.add(value);
    else members.delete(value);
  }
}

/** The journal of one set. */
export class Journal {
  /** Oldest first. Only `active` is appended to, and its first append creates it. */
  readonly files: JournalFile[] = [];
  private active: JournalFile | undefined;
  private lastNumber = 0;

  /** The paths of the files start with `base`. `writer` is shared between sets, so it holds nothing across a wait. */
  constructor(
    private readonly folder: Folder,
    private readonly base: string,
    found: readonly string[],
    private readonly writer: FrameWriter,
  ) {
    for (const number of journalNumbers(basename(base), found)) this.addFile(number);
  }

  /** Applies all files to `members`, and only then sets aside what is damaged. */
  async replay(members: Set<string>): Promise<void> {
    // If the first append failed, there may be no file.
    const files = this.files.filter((file) => file !== this.active || file.size > 0);
    if (files.length === 0) return;
    const damage = new Map<JournalFile, Span[]>();
    for (const file of files) damage.set(file, await this.read(file, members));
    await ensureDir(this.folder.disk, dirname(this.base));
    await this.folder.disk.syncDir(dirname(this.base));
    for (const [{ path, size }, spans] of damage) {
      for (const span of spans) await setAside(this.folder, path, span, span.end === size);
    }
  }

  /** Returns how many bytes it wrote. */
  async append(changes: SetChanges): Promise<number> {
    const { disk } = this.folder;
    const file = (this.active ??= this.addFile(this.lastNumber + 1));
    const { path, size } = file;
    try {
      if (size === 0) await ensureDir(disk, dirname(path));
      const end = await withFile(disk, path, size === 0 ? 'w+' : 'r+', (fd) => this.write(file, fd, changes));
      if (size === 0) await disk.syncDir(dirname(path));
      file.size = end;
      file.ragged = false;
      return end - size;
    } catch (error) {
      throw storageError('write', path, error);
    }
  }

  /** Sends later changes to a new file. What it returns removes the files before that, oldest first. */
  seal(): () => Promise<void> {
    const sealed = [...this.files];
    this.active = undefined;
    return async () => {
      for (const { path } of sealed) {
        await removeDurably(this.folder.disk, path);
        this.files.shift();
      }
    };
  }

  private addFile(number: number): JournalFile {
    const file = { path: `${this.base}.${number}.journal`, size: 0, ragged: false };
    this.files.push(file);
    this.lastNumber = number;
    return file;
  }

  /** Returns the bytes that could not be read. */
  private read(file: JournalFile, members: Set<string>): Promise<Span[]> {
    const { disk } = this.folder;
    return withFile(disk, file.path, 'r+', async (fd) => {
      const frame = new FrameReader(disk, fd);
      const intact: Span[] = [];
      let turnStart = 0;
      file.size = disk.size(fd);
      for (const start of frame.scan(file.size)) {
        apply(frame, file.path, members);
        intact.push({ start, end: start + frame.size });
        if (start - turnStart < BYTES_PER_TURN) continue;
        turnStart = start;
        await nextTurn();
      }
      await makeDurable(disk, fd, { start: 0, end: file.size });
      return gapsBetween(intact, file.size);
    });
  }

  /** Returns where the new frames end, once they are synced. */
  private async write(file: JournalFile, fd: number, changes: SetChanges): Promise<number> {
    const { writer } = this;
    const { disk } = this.folder;
    let position = file.size;
    let turnStart = position;
    // After a failed sync the bytes may read back and yet never reach the disk, so none are kept.
    if (file.ragged) disk.truncate(fd, position);
    file.ragged = true;
    try {
      for (const [type, values] of framesOf(changes)) {
        const json = JSON.stringify(values);
        writer.seek(fd, position);
        writer.begin(type, VERSION, 4 + Buffer.byteLength(json));
        writer.text(json);
        writer.end();
        writer.flush();
        position = writer.position;
        if (position - turnStart < BYTES_PER_TURN) continue;
        turnStart = position;
        await nextTurn();
      }
    } catch (error) {
      // What was written of it would keep the disk full.
      quietly(() => disk.truncate(fd, file.size));
      throw error;
    }
    await disk.sync(fd);
    return position;
  }
}
