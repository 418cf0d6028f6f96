import { beforeEach, describe } from '@jest/globals';
import { fileBackend, memoryBackend, type TinyMqBackend, type TinyMqOptions } from '../../lib/index.js';
import { boot, type Setup, tempDir } from './app.js';
import { ONLY_BACKEND } from './programs.js';

const withRedis = ONLY_BACKEND ? undefined : await import('./redis.js');

interface Subject {
  name: string;
  /** What one application stored, the next finds. */
  persistent: boolean;
  /** Scheduled in this process, so none of the documented differences of Redis apply. */
  local: boolean;
  /** A backend over storage that no other test uses. */
  fresh(): TinyMqBackend;
}

const subjects: Subject[] = [
  { name: 'memory', persistent: false, local: true, fresh: () => memoryBackend({ copy: true }) },
  { name: 'file', persistent: true, local: true, fresh: () => fileBackend({ dir: tempDir() }) },
  {
    name: 'file, fsync always',
    persistent: true,
    local: true,
    fresh: () => fileBackend({ dir: tempDir(), fsync: 'always' }),
  },
];

/** Declares a suite once for each backend. Within one test, every `boot` opens the same storage. */
export function eachBackend(
  title: string,
  suite: (
    backend: Subject & { boot(options?: TinyMqOptions, setup?: Setup): ReturnType<typeof boot> },
  ) => void,
) {
  const declare = (subject: Subject) => {
    let backend: TinyMqBackend;
    beforeEach(() => void (backend = subject.fresh()));
    suite({ ...subject, boot: (options, setup) => boot({ backend, ...options }, setup) });
  };
  for (const subject of subjects.filter(({ name }) => name.startsWith(ONLY_BACKEND ?? ''))) {
    describe(`${title} (${subject.name})`, () => declare(subject));
  }
  withRedis?.describeWithRedis(`${title} (redis)`, (redis) =>
    declare({ name: 'redis', persistent: true, local: false, fresh: () => redis.backend() }),
  );
}
