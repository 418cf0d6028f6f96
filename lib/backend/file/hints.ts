import { type Cancel, realTimer } from '../../common/runtime/time.js';
import { type Disk, writeHint } from './disk.js';

const RETRY_MS = 1000;

/** Writes small files that the folder can do without for a while, and keeps trying those that the disk refuses. */
export class Hints {
  private readonly unwritten = new Map<string, string>();
  private cancelRetry: Cancel | undefined;

  constructor(private readonly disk: Disk) {}

  write(path: string, text: string): void {
    this.unwritten.set(path, text);
    this.flush();
  }

  close(): void {
    this.flush();
    this.cancelRetry?.();
  }

  private flush(): void {
    this.cancelRetry?.();
    for (const [path, text] of this.unwritten)
      if (writeHint(this.disk, path, text)) this.unwritten.delete(path);
    if (this.unwritten.size > 0) this.cancelRetry = realTimer(RETRY_MS, () => this.flush(), false);
  }
}
