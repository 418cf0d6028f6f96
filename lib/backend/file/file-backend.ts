import { resolve } from 'node:path';
import * as check from '../../common/check.js';
import type { TinyMqBackend } from '../backend.js';
import { FileStorage } from './file-storage.js';
import { FolderGuard } from './guard.js';

export interface FileBackendOptions {
  /** The data folder, relative to the working directory. Default `'.tinymq'`. */
  dir?: string;
  /**
   * `'interval'`: a resolved `publish` survives the death of the process, and a power cut loses at most
   * the last second. `'always'`: it survives a power cut too. Default `'interval'`.
   */
  fsync?: 'interval' | 'always';
  /** Milliseconds to wait for a folder that another process owns. Default 3000. */
  lockTimeoutMs?: number;
}

const DEFAULTS: Required<FileBackendOptions> = { dir: '.tinymq', fsync: 'interval', lockTimeoutMs: 3000 };
const SEGMENT_BYTES = 8 * 1024 * 1024;

const checkOptions = check.shape<FileBackendOptions>({
  dir: check.text,
  fsync: check.oneOf('interval', 'always'),
  lockTimeoutMs: check.durationOrInfinity,
});

/** Keeps messages and sets in a folder that one process owns. The default backend. */
export function fileBackend(options: FileBackendOptions = {}): TinyMqBackend {
  const resolveOptions = (): Required<FileBackendOptions> => {
    checkOptions(options, 'fileBackend options');
    const given = check.merge(DEFAULTS, options);
    return { ...given, dir: resolve(given.dir) };
  };
  return {
    kind: 'file',
    folder: () => resolveOptions().dir,
    async open(host) {
      const { dir, fsync, lockTimeoutMs } = resolveOptions();
      const guard = new FolderGuard(dir, host, lockTimeoutMs);
      return FileStorage.open(host, { dir, fsync, guard, disk: guard.disk, segmentBytes: SEGMENT_BYTES });
    },
  };
}
