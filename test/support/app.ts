import { afterEach } from '@jest/globals';
import type { ModuleMetadata } from '@nestjs/common';
import { Test, type TestingModuleBuilder } from '@nestjs/testing';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers';
import {
  memoryBackend,
  MqService,
  PersistentSetService,
  PubSubService,
  type TinyMqEvent,
  TinyMqModule,
  type TinyMqOptions,
} from '../../lib/index.js';
import { ENGINE } from '../../lib/nest/tokens.js';

const cleanUps: (() => unknown)[] = [];
afterEach(async () => {
  while (cleanUps.length > 0) await cleanUps.pop()!();
});

/** Runs after the test, newest first. */
export function cleanUp(action: () => unknown) {
  cleanUps.push(action);
}

export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), 'tinymq-'));
  // On Windows, a process that has just been killed may still hold a file.
  cleanUp(() => rmSync(dir, { recursive: true, force: true, maxRetries: 5 }));
  return dir;
}

/** A promise that the test resolves. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return { open, opened };
}

export function aborted(signal: AbortSignal) {
  return new Promise((resolve) =>
    signal.aborted ? resolve(signal.reason) : signal.addEventListener('abort', () => resolve(signal.reason)),
  );
}

/** Waits for a state that no event announces. The test's timeout bounds it. */
export async function until(condition: () => unknown) {
  let over = false;
  cleanUp(() => (over = true));
  while (!over && !(await condition())) await new Promise((resolve) => setTimeout(resolve, 5));
}

export const range = (length: number) => Array.from({ length }, (_, i) => i);

export interface Setup extends ModuleMetadata {
  customise?: (builder: TestingModuleBuilder) => TestingModuleBuilder;
}

/** Builds an application without initialising it. The backend is memory unless the options say otherwise. */
export async function compile(options: TinyMqOptions | null = {}, { customise, ...metadata }: Setup = {}) {
  const logs: string[] = [];
  const log = (level: string) => (message: unknown, stack?: unknown) =>
    logs.push(`${level}: ${message}${level === 'error' ? `\n${stack}` : ''}`);
  const root = options ? [TinyMqModule.forRoot({ backend: memoryBackend(), ...options })] : [];
  const builder = Test.createTestingModule({ ...metadata, imports: [...root, ...(metadata.imports ?? [])] });
  const infos: string[] = [];
  const inform = (message, context) => context === 'TinyMq' && infos.push(message);
  builder.setLogger({ log: inform, warn: log('warn'), error: log('error') });
  const app = await (customise?.(builder) ?? builder).compile();
  cleanUp(() => app.close().catch(() => {}));

  const mq = app.get(MqService);
  const events: TinyMqEvent[] = [];
  mq.events.subscribe((event) => events.push(event));
  const eventsOf = <T extends TinyMqEvent['type']>(type: T) =>
    events.filter((event): event is TinyMqEvent & { type: T } => event.type === type);
  return {
    app,
    mq,
    topics: app.get(PubSubService),
    set: app.get(PersistentSetService),
    phase: (): number => app.get(ENGINE).host.phase,
    /** Warnings and errors. */
    logs,
    infos,
    events,
    eventsOf,
    /** Waits until `count` events of a type have been emitted. */
    seen: (type: TinyMqEvent['type'], count = 1) => until(() => eventsOf(type).length >= count),
  };
}

export async function boot(options: TinyMqOptions | null = {}, setup: Setup = {}) {
  const compiled = await compile(options, setup);
  await compiled.app.init();
  return compiled;
}

export type App = Awaited<ReturnType<typeof boot>>;
