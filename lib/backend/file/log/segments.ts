import { join } from 'node:path';
import type { Entry } from '../../local/entry.js';

const FILE_NAME = /^(\d{12})\.log$/;

/** One file of the log. */
export class Segment {
  readonly path: string;
  size = 0;
  /** The end of the last `Put` that counts. Nothing before it is ever taken back. */
  settledSize = 0;
  /** How much is known to be on the disk once writing has ended. The next segment's header records it. */
  sealedSize = 0;
  /** The bytes of the `Put` records that entries still rely on. */
  liveBytes = 0;
  /** The id of each `Put`, for compaction to find the entries by. */
  readonly ids: number[] = [];
  /** It is to go however little room that frees, such as for damage that each boot would report again. */
  unwanted = false;
  /** Holds records of sets, which a release that reads only format 1 refuses. */
  holdsSets = false;
  /** A crash or a full disk can leave a file without its header, which bounds the ids in use. */
  hasHeader = true;

  constructor(
    dir: string,
    readonly number: number,
  ) {
    this.path = join(dir, `${`${number}`.padStart(12, '0')}.log`);
  }

  /** The segments among a folder's files, oldest first. */
  static among(dir: string, names: string[]): Segment[] {
    const numbers = names.flatMap((name) => FILE_NAME.exec(name)?.[1] ?? []).map(Number);
    return numbers.sort((a, b) => a - b).map((number) => new Segment(dir, number));
  }

  /** Makes the `Put` at `offset` the one the entry relies on. */
  adopt(entry: Entry, offset: number, size: number): void {
    disown(entry);
    entry.segment = this;
    entry.offset = offset;
    entry.size = size;
    this.settledSize = offset + size;
    this.liveBytes += size;
    this.ids.push(entry.id);
  }
}

export function disown(entry: Entry): void {
  if (entry.segment === undefined) return;
  (entry.segment as Segment).liveBytes -= entry.size;
  entry.segment = undefined;
}
