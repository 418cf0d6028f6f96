import { beforeAll, describe, expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import ts from 'typescript';
import { releaseFolder, releasesFrom } from '../releases/support.js';
import { run } from '../support/typescript.js';
import { breakingChanges, exportsOf } from './breaking-changes.js';

/** The declarations of 0.1.0, without their comments. They are never edited. */
const RELEASE = resolve('test/fixtures/types-0.1.0').replaceAll('\\', '/');
const ENTRY_POINTS = Object.entries({
  '.': 'index.d.ts',
  './testing': 'testing/index.d.ts',
  './redis': 'backend/redis/index.d.ts',
  './bull-board': 'bull-board/index.d.ts',
});

/** A version, an entry point and the file that declares it. Later releases bring their own list. */
const PINNED = [
  ...ENTRY_POINTS.map(([entryPoint, file]) => ['0.1.0', entryPoint, `${RELEASE}/${file}`]),
  ...releasesFrom('0.2.0').flatMap((version) => {
    const dir = releaseFolder(version);
    const { exports } = JSON.parse(readFileSync(`${dir}/package.json`, 'utf8'));
    const entryPoints = Object.keys(exports).filter((name) => exports[name].import);
    return entryPoints.map((name) => [version, name, resolve(dir, exports[name].import.types)]);
  }),
];
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));

const options = { strict: true, module: ts.ModuleKind.NodeNext, lib: ['lib.es2023.d.ts'], types: ['node'] };
const realHost = ts.createCompilerHost(options);
const parsed = new Map<string, ts.SourceFile | undefined>();
/** Parses Nest's and Node's declarations once for all programs. */
const host: ts.CompilerHost = {
  ...realHost,
  getSourceFile(file, format) {
    if (!parsed.has(file)) parsed.set(file, realHost.getSourceFile(file, format));
    return parsed.get(file);
  },
};

const declarations = (entryPoint: string, loader: string) => resolve(exports[entryPoint][loader].types);
const LOADERS = ['import', 'require'];
let program: ts.Program;
beforeAll(() => {
  const released = PINNED.map(([, , file]) => file);
  const current = PINNED.flatMap(([, name]) => LOADERS.map((loader) => declarations(name, loader)));
  program = ts.createProgram([...released, ...current], options, host);
  program.getTypeChecker();
}, 120_000);

/** The names of the values that each loader finds at each entry point. */
const loaded: Record<string, Record<string, string[]>> = {};
beforeAll(async () => {
  for (const loader of LOADERS) {
    const script = `Promise.all(process.argv.slice(1).map(async (entryPoint) => {
      const module = await ${loader}('nestjs-tiny-mq' + entryPoint.slice(1));
      return [entryPoint, Object.keys(module).filter((name) => module[name])];
    })).then((entries) => console.log(JSON.stringify(Object.fromEntries(entries))))`;
    const args = ['--input-type=commonjs', '-e', script, ...PINNED.map(([, entryPoint]) => entryPoint)];
    loaded[loader] = JSON.parse((await run(process.execPath, args)).stdout);
  }
});

describe.each(PINNED)('a program written against release %s of "%s"', (_, entryPoint, released) => {
  it.each(LOADERS)('finds the same types and values with %s', (loader) => {
    expect(breakingChanges(program, released, declarations(entryPoint, loader))).toEqual([]);

    const values = [...exportsOf(program, released)].filter(([, { flags }]) => flags & ts.SymbolFlags.Value);
    expect(values.length).toBeGreaterThan(0);
    expect(loaded[loader][entryPoint]).toEqual(expect.arrayContaining(values.map(([name]) => name)));
  });
});

describe('the comparison', () => {
  const COPY = `${RELEASE}-edited`;
  const original = (path: string) => path.replace(COPY, RELEASE);
  let previous: ts.Program | undefined;

  /** Compares the release with a copy in which `from` is replaced. */
  function afterReplacing(from: string, to: string) {
    let replaced = false;
    const editing: ts.CompilerHost = {
      ...host,
      directoryExists: (path) => realHost.directoryExists!(original(path)),
      fileExists: (path) => realHost.fileExists(original(path)),
      getSourceFile(path, format) {
        if (!path.startsWith(COPY)) return host.getSourceFile(path, format);
        const source = readFileSync(original(path), 'utf8');
        replaced ||= source.includes(from);
        return ts.createSourceFile(path, source.replace(from, to), format);
      },
    };
    const roots = ENTRY_POINTS.map(([, file]) => [`${RELEASE}/${file}`, `${COPY}/${file}`] as const);
    const edited = (previous = ts.createProgram(roots.flat(), options, editing, previous));
    expect(replaced).toBe(true);
    return roots.flatMap((pair) => breakingChanges(edited, ...pair)).join('\n');
  }

  it.each([
    ['a removed export', 'getSetToken, ', '', 'getSetToken is gone'],
    ['a removed method', 'drain(): Promise<void>;', '', 'TestKit.drain is gone'],
    ['a renamed option', 'leaseMs?', 'lockMs?', 'redisBackend(options).leaseMs is gone'],
    ['a removed nested option', 'jitter?: number;', '', 'QueueOptions.backoff was'],
    ['a narrower option', '"wait" | "reject"', '"wait"', 'QueueOptions.whenFull was'],
    ['a newly required option', 'timezone?:', 'timezone:', 'timezone has become required'],
    ['a new required option', 'cron: string;', 'cron: string; id: string;', 'id is new and required'],
    ['a narrower parameter', 'has(value: string)', "has(value: 'a')", 'has(value) was string'],
    ['a dropped parameter', ', page?: PageOptions', '', 'list(page) is gone'],
    ['a new required parameter', 'idle()', 'idle(ms: number)', 'idle needs more arguments'],
    ['a dropped type parameter', 'QueueMessage<T = unknown>', 'QueueMessage<T>', 'QueueMessage<T> was'],
    ['a removed overload', 'options?: BufferOptions): Subscription & ', '): ', 'subscribe('],
    ['a result that may be missing', 'Promise<QueueStats>', 'Promise<QueueStats | undefined>', 'stats() was'],
    ['a result that no override gives', 'start(): Promise<void>', 'start(): Promise<number>', 'start() was'],
    ['a new state', '| "completed";', '| "completed" | "held";', 'state was'],
    ['a field that no mock has', 'paused: boolean;', 'paused: boolean; held: number;', 'held is new'],
    ["a handler's message without a field", 'readonly attempt:', 'readonly attempt?:', 'attempt was'],
    ['a changed event', 'count: number', 'count: bigint', 'TinyMqEvent was'],
    ['a changed error code', '"QUEUE_FULL"', '"FULL"', 'QueueFullError().code was'],
    ['a new abstract member', 'code: string;', 'code: string; abstract hint: string;', 'hint is new'],
    ['a hidden constructor', 'constructor(delayMs', 'private constructor(delayMs', 'cannot be called'],
    ['an abstract class', 'class TinyMqBoardModule', 'abstract class TinyMqBoardModule', 'abstract'],
  ])('reports %s', (_, from, to, report) => {
    expect(afterReplacing(from, to)).toContain(report);
  });

  it.each([
    [
      'an export',
      'export declare class MqService',
      'export type Id = string; export declare class MqService',
    ],
    ['a method', 'idle(): Promise<void>;', 'idle(): Promise<void>; health(): boolean;'],
    ['an overload', 'idle(): Promise<void>;', 'idle(queue: string): number; idle(): Promise<void>;'],
    ['an option', 'maxSize?: number;', 'maxSize?: number; pool?: string;'],
    ['a value of an option', 'autoStart?: boolean', 'autoStart?: boolean | string[]'],
    ['an optional parameter', 'constructor(delayMs: number', 'constructor(delayMs: number, all?: boolean'],
    ['a wider parameter', 'id: string): Promise<boolean>', 'id: string | { key: string }): Promise<boolean>'],
    ['an optional field', 'finishedAt?: number;', 'finishedAt?: number; startedAt?: number;'],
    ['a field of an event', 'interface MessageEvent {', 'interface MessageEvent { message: object;'],
    ['a kind of event', 'type TinyMqEvent = ', "type TinyMqEvent = { type: 'stuck' } | "],
  ])('lets %s be added', (_, from, to) => {
    expect(afterReplacing(from, to)).toBe('');
  });
});
