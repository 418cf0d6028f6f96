// What happened to a set since its text file was written. Each frame has the format version as its
// flags, so it can be read though those before it are damaged. Its body is a JSON array of values.
import { dirname } from 'node:path';
import { inPieces, valuesThatAre } from '../../../common/collections/pieces.js';
import { show } from '../../../common/describe.js';
import { DataFormatError } from '../../../common/errors.js';
import { nextTurn } from '../../../common/runtime/time.js';
import type { SetChanges } from '../../backend.js';
import { type Disk, ensureDir, quietly, withFile } from '../disk.js';
import { FrameReader, type FrameWriter, type Span } from '../frames.js';
import { makeDurable } from '../salvage.js';

const VERSION = 1;
const CLEAR = 1;
const DELETE = 2;
const ADD = 3;
const BYTES_PER_TURN = 64 * 1024;

/** Removals come first, so that no part of a write takes a set past its limit. */
function* framesOf(changes: SetChanges): Generator<[type: number, values: string[]]> {
  if (changes.cleared) yield [CLEAR, []];
  for (const piece of inPieces(valuesThatAre(false, changes.values))) yield [DELETE, piece];
  for (const piece of inPieces(valuesThatAre(true, changes.values))) yield [ADD, piece];
}

/** One journal file. The first `append` creates it. */
export class Journal {
  /** How many bytes are known to be synced. */
  size = 0;
  /** Whether a failed `append` may have left bytes past `size`. */
  private ragged = false;

  constructor(
    private readonly disk: Disk,
    readonly path: string,
  ) {}

  /** `writer` is shared between sets, so nothing is left in it across a wait. */
  async append(changes: SetChanges, writer: FrameWriter): Promise<void> {
    const { disk, path } = this;
    const creating = this.size === 0;
    let position = this.size;
    if (creating) await ensureDir(disk, dirname(path));
    await withFile(disk, path, creating ? 'w+' : 'r+', async (fd) => {
      // After a failed sync the bytes may read back and yet never reach the disk, so none are kept.
      if (this.ragged) disk.truncate(fd, position);
      this.ragged = true;
      let turnStart = position;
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
        quietly(() => disk.truncate(fd, this.size));
        throw error;
      }
      await disk.sync(fd);
    });
    if (creating) await disk.syncDir(dirname(path));
    this.size = position;
    this.ragged = false;
  }

  /** Applies the file to `members`, and returns the bytes that could not be read. */
  replay(members: Set<string>): Promise<Span[]> {
    return withFile(this.disk, this.path, 'r+', async (fd) => {
      const reader = new FrameReader(this.disk, fd);
      this.size = this.disk.size(fd);
      let offset = 0;
      for (let turnStart = 0; reader.load(offset, this.size); offset += reader.size) {
        this.apply(reader, members);
        if (offset - turnStart < BYTES_PER_TURN) continue;
        turnStart = offset;
        await nextTurn();
      }
      const damage = reader.scan(this.size, () => this.apply(reader, members), offset);
      await makeDurable(this.disk, fd, { start: 0, end: this.size });
      return damage;
    });
  }

  private apply(frame: FrameReader, members: Set<string>): void {
    if (frame.flags !== VERSION) {
      throw new DataFormatError(
        `${show(this.path)} has format version ${frame.flags}, and this release reads version ${VERSION}. ` +
          'Upgrade nestjs-tiny-mq.',
      );
    }
    if (frame.type === CLEAR) members.clear();
    for (const value of JSON.parse(frame.text()) as string[]) {
      if (frame.type === ADD) members.add(value);
      else members.delete(value);
    }
  }
}
