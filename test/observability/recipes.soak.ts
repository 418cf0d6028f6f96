// Part of `npm run soak recipes`, which CI runs too.
import { expect, it } from '@jest/globals';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../support/app.js';
import { compileSources, run } from '../support/typescript.js';

const page = readFileSync('docs/observability.md', 'utf8');

/** Each example of the page, named after the file in its first line or else after its heading. */
const examples = page.split(/^## /m).flatMap((section) =>
  [...section.matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code]) => {
    const name = /^\/\/ (\S+\.ts)/.exec(code)?.[1] ?? `${section.split('\n')[0].toLowerCase()}.ts`;
    return [name, code];
  }),
);

/** Nothing is inherited, so that no exporter or DSN of the developer's is used. */
const env = { OTEL_TRACES_EXPORTER: 'console', OTEL_METRICS_EXPORTER: 'console', OTEL_LOGS_EXPORTER: 'none' };

it('runs each recipe of the manual with the real package', async () => {
  const dir = await compileSources(Object.fromEntries(examples), 'test/observability/node_modules');
  cpSync('test/observability/programs', dir, { recursive: true });
  // Each has a process of its own, since these packages keep global state.
  const recipes = examples
    .map(([name]) => name.slice(0, -'.ts'.length))
    .filter((name) => name !== 'telemetry');
  expect(recipes).toHaveLength(6);
  const outputs = await Promise.all(
    recipes.map((name) => run(process.execPath, [join(dir, `try-${name}.js`)], { cwd: tempDir(), env })),
  );
  const lines = (name: string) =>
    outputs[recipes.indexOf(name)].stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));

  const [{ spans, metrics }] = lines('opentelemetry');
  const [request, send, handle] = ['GET', 'send mail', 'process mail'].map((name) =>
    spans.find((span) => span.name === name),
  );
  expect([send, handle]).toMatchObject(
    [request, send].map(({ id }) => ({ traceId: request.traceId, parentSpanContext: { spanId: id } })),
  );
  const documented = [...page.matchAll(/^\| `([\w.]+)` +\| (?:Counter|Histogram|Gauge)/gm)].map(
    ([, name]) => name,
  );
  expect(metrics.filter((name) => !name.startsWith('http.')).sort()).toEqual(documented.sort());

  const logged = (text: string) => lines('nestjs-pino').filter(({ msg }) => msg === text);
  expect(logged('request completed').map(({ req }) => req.id)).toEqual([1, 2]);
  expect(logged('Sending').map(({ queue, messageId, requestId }) => [queue, messageId, requestId])).toEqual([
    ['mail', '1', '1'],
    ['mail', '2', '2'],
    ['mail', '3', undefined],
    ['mail', '4', undefined],
    ['mail', '5', undefined],
    ['mail', '6', '7'],
    ['mail', '7', '8'],
  ]);

  const [{ inRequests, inHandlers }] = lines('nestjs-cls');
  expect([new Set(inRequests).size, inHandlers]).toEqual([2, [...inRequests, null, '7']]);

  expect(lines('sentry')).toEqual([
    { error: 'ada failed', user: 'ada', queue: 'mail', breadcrumbs: ['ada'] },
    { error: 'bob failed', user: 'bob', queue: 'mail', breadcrumbs: ['bob'] },
    { error: 'nobody failed', queue: 'mail', breadcrumbs: ['nobody'] },
    { error: 'outside', breadcrumbs: [] },
  ]);

  expect(lines('prometheus')[0].split('\n')).toEqual(
    expect.arrayContaining([
      'mq_messages{queue="mail",state="delayed"} 2',
      'mq_messages{queue="mail",state="dead"} 1',
      'mq_attempts_total{queue="mail",state="completed"} 1',
      'mq_attempts_total{queue="mail",state="dead"} 1',
    ]),
  );

  expect(lines('terminus')).toMatchObject([
    [200, { info: { mq: { status: 'up' } } }],
    [503, { error: { mq: { status: 'down', reason: expect.stringContaining('stuck') } } }],
  ]);
}, 180_000);
