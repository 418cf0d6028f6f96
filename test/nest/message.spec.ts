import { describe, expect, it } from '@jest/globals';
import { inspect } from 'node:util';
import { memoryBackend } from '../../lib/index.js';
import { aborted, type App, boot, gate } from '../support/app.js';

const signal = expect.any(AbortSignal);
const method = expect.any(Function);
const common = { data: 1, publishedAt: expect.any(Number), headers: {} };
const queued = { ...common, id: '1', queue: 'q', attempt: 1, maxAttempts: 3, postponed: 0 };

describe.each([
  [
    'a consumer',
    ({ mq }: App, take) => mq.consume('q', take),
    queued,
    { signal, progress: method, step: method },
  ],
  [
    'a batch',
    ({ mq }: App, take) => mq.consume('q', ([first]) => take(first), { batch: { size: 1, waitMs: 0 } }),
    queued,
    { signal, progress: method, fail: method },
  ],
  [
    'a durable subscription',
    ({ topics }: App, take) => topics.subscribe('t', take, { durable: 'q' }),
    { ...queued, topic: 't' },
    { signal, progress: method, step: method },
  ],
  [
    'a live subscriber',
    ({ topics }: App, take) => topics.subscribe('t', take),
    { ...common, topic: 't' },
    { signal },
  ],
])('the message of %s', (_, listen, fields, lazy) => {
  async function receive() {
    const app = await boot({ backend: memoryBackend({ copy: true }), queues: { audit: {} } });
    const { open, opened } = gate<{ signal: AbortSignal }>();
    listen(app, open);
    await ('topic' in fields ? app.topics.publish('t', 1) : app.mq.publish('q', 1));
    return { mq: app.mq, message: await opened };
  }

  it.each([(message) => message, Object.freeze])('is whole when it is spread after %p', async (prepare) => {
    const { message } = await receive();
    const copy = { ...prepare(message) };
    expect(copy).toEqual({ ...fields, ...lazy });
    expect(message).toEqual(copy);
    expect(copy.signal).toBe(message.signal);
  });

  it("can be copied onto its own prototype, as lodash's clone does", async () => {
    const { message } = await receive();
    expect(Object.assign(Object.create(Object.getPrototypeOf(message)), message)).toEqual({
      ...fields,
      ...lazy,
    });
  });

  it('is logged and published as its data fields, and so is a copy', async () => {
    const { mq, message } = await receive();
    expect(inspect(message)).toMatch(/^Message \{[^[]*data: 1,[^[]*\}$/);
    for (const each of [message, { ...message }]) {
      expect(JSON.parse(JSON.stringify(each))).toStrictEqual(fields);
      expect((await mq.get('audit', (await mq.publish('audit', each)).id))?.data).toEqual(fields);
    }
  });
});

it('reports progress and hears of a cancel through a copy', async () => {
  const { mq } = await boot();
  const { open, opened } = gate<AbortSignal>();
  mq.consume('q', (message) => {
    const copy = { ...message, data: 'upgraded' };
    copy.progress(50);
    open(copy.signal);
    return aborted(copy.signal);
  });
  const { id } = await mq.publish('q', 1);
  const copied = await opened;
  expect((await mq.get('q', id))?.progress).toBe(50);
  await mq.cancel('q', id);
  expect(copied.reason).toMatchObject({ code: 'CANCELLED' });
});
