import { afterAll } from '@jest/globals';
import type { INestApplicationContext } from '@nestjs/common';
import { type ChildProcess, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import type { RedisBackendOptions } from '../../lib/backend/redis/index.js';
import type * as tiny from '../../lib/index.js';

export const FIXTURES = 'test/fixtures/releases';
/** Stands for the build of this checkout, where a version is asked for. */
export const PRESENT = 'the present code';

/** The pinned releases, from `first` on. */
export const releasesFrom = (first: string) =>
  readdirSync(FIXTURES).filter((version) => version.localeCompare(first, 'en', { numeric: true }) >= 0);

/** Each of those releases with the present code, both ways round. */
export const pairsFrom = (first: string) =>
  releasesFrom(first).flatMap((version) => [
    [version, PRESENT],
    [PRESENT, version],
  ]);

const folders = new Map<string, string>();
const children = new Set<ChildProcess>();

async function kill(child: ChildProcess) {
  if (children.has(child) && child.kill('SIGKILL')) await once(child, 'exit');
}

afterAll(async () => {
  await Promise.all([...children].map(kill));
  for (const dir of folders.values()) rmSync(dir, { recursive: true });
});

/** A folder in which 'nestjs-tiny-mq' is that release, as ES modules. It lasts as long as the test file. */
export function releaseFolder(version: string) {
  if (version === PRESENT) return resolve('.');
  if (!folders.has(version)) {
    const cwd = mkdtempSync(join(tmpdir(), 'tinymq-release-'));
    folders.set(version, cwd);
    execFileSync('tar', ['-xzf', '-'], { cwd, input: readFileSync(`${FIXTURES}/${version}/package.tar.gz`) });
    symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'), 'junction');
    copyFileSync('test/releases/instance.js', join(cwd, 'instance.js'));
  }
  return folders.get(version)!;
}

type BootOptions = tiny.TinyMqOptions & { dir?: string; redis?: RedisBackendOptions };

interface Scope {
  tiny: typeof tiny;
  /** Adds to the instance's `notes`. */
  note(value: unknown): void;
  boot(options: BootOptions): Promise<void>;
  app: INestApplicationContext;
  mq: tiny.MqService;
  topics: tiny.PubSubService;
  set: tiny.PersistentSetService;
}

/** A process on a release. It can boot one application after another, and lasts as long as the test file. */
export async function startRelease(version: string) {
  const script = join(releaseFolder(version), version === PRESENT ? 'test/releases' : '', 'instance.js');
  const child = fork(script, { execArgv: [], serialization: 'advanced' });
  children.add(child);
  const exited = once(child, 'exit').then(() => children.delete(child));

  const notes: unknown[] = [];
  /** Warnings and errors. */
  const logs: string[] = [];
  const answers: ((answer: { value?: unknown; error?: object }) => void)[] = [];
  const nextAnswer = () =>
    new Promise((resolve, reject) => {
      answers.push(({ value, error }) =>
        error ? reject(Object.assign(new Error(), error)) : resolve(value),
      );
      void exited.then(() => reject(new Error(`The process on ${version} has ended.`)));
    });
  child.on('message', (message: { note: unknown } | { log: string } | { id: number; value: unknown }) => {
    if ('note' in message) notes.push(message.note);
    else if ('log' in message) logs.push(message.log);
    else answers[message.id](message);
  });
  await nextAnswer();

  /** Runs a function in the process. It travels as text, so it can use nothing but its arguments. */
  function run<A extends unknown[], R>(action: (scope: Scope, ...args: A) => R, ...args: A) {
    child.send({ id: answers.length, source: `${action}`, args });
    return nextAnswer() as Promise<Awaited<R>>;
  }

  /** Stands for a service of the application, for calls whose arguments and results are plain data. */
  function remote<S extends 'mq' | 'topics' | 'set'>(service: S) {
    const method =
      (name: string) =>
      (...args: unknown[]) =>
        run((scope, service, name, args) => scope[service][name](...args), service, name, args);
    // With a `then`, it would pass for a promise.
    return new Proxy(
      {},
      { get: (_, name: string) => (name === 'then' ? undefined : method(name)) },
    ) as Scope[S];
  }

  return {
    run,
    notes,
    logs,
    mq: remote('mq'),
    topics: remote('topics'),
    set: remote('set'),
    boot(options: BootOptions) {
      notes.length = logs.length = 0;
      return run(({ boot }, options) => boot(options), options);
    },
    close: () => run(({ app }) => app.close()),
    kill: () => kill(child),
  };
}

export type Instance = Awaited<ReturnType<typeof startRelease>>;
