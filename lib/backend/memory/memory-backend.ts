import * as check from '../../common/check.js';
import type { Host, SetStore, TinyMqBackend } from '../backend.js';
import { copying, LocalStorage } from '../local/local-storage.js';
import type { Serializer } from '../local/store.js';

export interface MemoryBackendOptions {
  /** Copy and check payloads as the other backends do, instead of passing the reference. Default `false`. */
  copy?: boolean;
}

const checkOptions = check.shape<MemoryBackendOptions>({ copy: check.boolean });

const byReference: Serializer = {
  pack: (data) => data,
  unpack: (payload) => payload,
  enclose: (fields, data) => ({ ...fields, data }),
};

/** @internal */
export class MemoryStorage extends LocalStorage {
  readonly location = 'memory';

  constructor(host: Host, copy: boolean) {
    super(host, copy ? copying(host) : byReference, undefined);
  }

  /** The engine's copy of a set is all there is. */
  async openSet(): Promise<SetStore> {
    return { write: async () => {} };
  }

  override async close(): Promise<void> {
    await super.close();
    const abandoned = [...this.queues.values()].reduce((sum, { backlog }) => sum + backlog.unfinished, 0);
    if (abandoned === 0) return;
    this.host.reporter.warn(
      `memoryBackend() abandoned ${abandoned} unfinished message(s). Use fileBackend() to keep them.`,
    );
  }
}

/** Keeps everything in memory, so nothing outlives the application. */
export function memoryBackend(options: MemoryBackendOptions = {}): TinyMqBackend {
  return {
    kind: 'memory',
    async open(host) {
      checkOptions(options, 'memoryBackend options');
      return new MemoryStorage(host, options.copy ?? false);
    },
  };
}
