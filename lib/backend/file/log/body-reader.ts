import { Turns } from '../../../common/runtime/promises.js';
import type { Body, Entry } from '../../local/entry.js';
import { quietly, storageError } from '../disk.js';
import { FrameReader } from '../frames.js';
import { type Folder, setAside } from '../salvage.js';
import { readBody } from './records.js';
import type { Segment } from './segments.js';

const MAX_OPEN_FILES = 32;

/** Fetches a backlog's bodies from the segments, checking each against its checksum. */
export class BodyReader {
  private readonly open = new Map<Segment, FrameReader>();
  private readonly salvages = new Turns();

  constructor(private readonly folder: Folder) {}

  read(entry: Entry): Body | undefined {
    const { id, offset, size } = entry;
    const segment = entry.segment as Segment;
    try {
      const frame = this.readerOf(segment);
      // Past the settled size lies a write that may yet be taken back, which must not be cached.
      const body = frame.load(offset, segment.settledSize, size) ? readBody(frame, id) : undefined;
      if (body) return body;
    } catch (error) {
      throw storageError('read', segment.path, error);
    }
    segment.unwanted = true;
    const span = { start: offset, end: offset + size };
    void this.salvages.take(() => setAside(this.folder, segment.path, span, false));
    return undefined;
  }

  /** Lets go of a segment, or of all, so that it can be deleted. */
  async release(only?: Segment): Promise<void> {
    await this.salvages.ended;
    for (const segment of only ? [only] : [...this.open.keys()]) this.closeFile(segment);
  }

  private readerOf(segment: Segment): FrameReader {
    let reader = this.open.get(segment);
    if (reader === undefined) {
      if (this.open.size >= MAX_OPEN_FILES) this.closeFile(this.open.keys().next().value!);
      reader = new FrameReader(this.folder.disk, this.folder.disk.open(segment.path, 'r'));
      this.open.set(segment, reader);
    }
    return reader;
  }

  private closeFile(segment: Segment): void {
    const reader = this.open.get(segment);
    this.open.delete(segment);
    if (reader) quietly(() => this.folder.disk.close(reader.fd));
  }
}
