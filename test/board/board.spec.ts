import { describe, expect, it } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { displayable } from '../../lib/bull-board/displayable.js';
import { TinyMqBoardModule } from '../../lib/bull-board/index.js';
import { fileBackend, PermanentError, RetryLater } from '../../lib/index.js';
import { createTestKit } from '../../lib/testing/index.js';
import { aborted, boot, range, tempDir, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { HOUR } from '../support/messages.js';
import { AWKWARD_NAMES, bootBoard, ONE_OF_EACH, oneOfEach } from './board.js';

const dataOf = ({ jobs }: { jobs: { data: unknown }[] }) => jobs.map(({ data }) => data);

eachBackend('the board', (backend) => {
  it('shows each state with its progress, result, error or due time', async () => {
    const { view, counts, call, ids, mq } = await oneOfEach(backend.boot);
    expect(await counts()).toEqual(ONE_OF_EACH);
    expect(dataOf(await view('q'))).toEqual(Object.keys(ONE_OF_EACH));
    const only = async (status: string) => {
      const { jobs } = await view('q', status);
      expect(jobs).toMatchObject([{ id: ids[status], data: status }]);
      expect((await call('GET', `queues/q/${ids[status]}`)).body.status).toBe(status);
      return jobs[0];
    };
    await until(async () => (await only('active')).progress === 40);
    expect(await only('waiting')).toMatchObject({ attempts: 0, isFailed: false });
    expect(await only('completed')).toMatchObject({ returnValue: { sent: '1n' } });
    expect(await only('failed')).toMatchObject({
      failedReason: 'PermanentError: No such user',
      stacktrace: [expect.stringContaining('board.ts')],
    });
    const { timestamp, delay } = await only('delayed');
    expect(timestamp + delay).toBe((await mq.get('q', ids.delayed))!.dueAt);
    expect((await call('GET', 'queues/q/999')).status).toBe(404);
  });

  it('keeps queues with awkward names apart, those declared after the boot too', async () => {
    const { mq, call, view, put } = await bootBoard(backend.boot, {
      queues: { early: {} },
      autoStart: false,
    });
    for (const name of AWKWARD_NAMES) {
      mq.consume(name, () => {});
      await mq.publish(name, name);
    }
    const { queues } = (await call('GET', 'queues')).body;
    expect(queues).toMatchObject(['early', ...AWKWARD_NAMES].map((displayName) => ({ displayName })));
    for (const { name, displayName } of queues.slice(1)) {
      expect(dataOf(await view(name))).toEqual([displayName]);
      await put(`${encodeURIComponent(name)}/pause`);
      expect((await mq.stats(displayName)).paused).toBe(true);
    }
  });

  it('spells out what JSON lacks', async () => {
    const { mq, view } = await bootBoard(backend.boot, { queues: { q: {} } });
    const rich = [10n, new Map([[1n, new Set(['a'])]]), Buffer.from('hi'), new Date(0), NaN, undefined];
    await mq.publishMany('q', [{ data: rich }, { data: undefined }]);
    expect(dataOf(await view('q'))).toEqual([
      [
        '10n',
        { Map: [['1n', { Set: ['a'] }]] },
        '<Buffer 68 69>',
        '1970-01-01T00:00:00.000Z',
        'NaN',
        'undefined',
      ],
      null,
    ]);
  });

  it('pages', async () => {
    const { mq, view } = await bootBoard(backend.boot, { queues: { q: {} } });
    await mq.publishMany(
      'q',
      range(25).map((data) => ({ data })),
    );
    expect(dataOf(await view('q', 'waiting', 2))).toEqual(range(20).slice(10));
    expect(dataOf(await view('q', 'waiting', 3))).toEqual(range(25).slice(20));
  });

  it('shows when a message started, and the last error and its cause while a retry waits or runs', async () => {
    const { mq, view, put, seen } = await bootBoard(backend.boot, { shutdown: { drainMs: 0, graceMs: 0 } });
    const cause = Object.assign(new Error('Connection refused'), { code: 'ECONNREFUSED' });
    mq.consume(
      'q',
      ({ attempt, signal }) =>
        attempt === 1 ? Promise.reject(new Error('No mail', { cause })) : aborted(signal),
      { backoff: () => HOUR },
    );
    const { id } = await mq.publish('q', 1);
    await seen('retrying');
    const error = {
      failedReason: 'Error: No mail',
      stacktrace: [expect.stringMatching(/No mail[^]*Caused by: Error: Connection refused[^]*ECONNREFUSED/)],
    };
    const [waiting] = (await view('q', 'delayed')).jobs;
    expect(waiting).toMatchObject(error);
    const { dueAt } = (await mq.get('q', id))!;
    expect([waiting.processedOn, waiting.timestamp + waiting.delay]).toEqual([undefined, dueAt]);
    await put(`q/${id}/promote`);
    await until(async () => (await mq.stats('q')).running === 1);
    const processedOn = (await mq.get('q', id))!.startedAt;
    expect((await view('q', 'active')).jobs).toMatchObject([{ ...error, processedOn }]);
  });

  it.each(['failed', 'completed'])('lists %s messages newest first', async (status) => {
    const { mq, view, seen } = await bootBoard(backend.boot);
    mq.consume('q', () => status === 'failed' && Promise.reject(new PermanentError('Broken')), {
      keepCompletedMs: HOUR,
    });
    for (const data of range(12)) {
      await mq.publish('q', data);
      await seen(status === 'failed' ? 'dead' : 'completed', data + 1);
      // Redis orders what finishes within one millisecond by the text of its id.
      const now = Date.now();
      await until(() => Date.now() > now);
    }
    const pages = await Promise.all([1, 2, 3].map(async (page) => dataOf(await view('q', status, page))));
    expect(pages).toEqual([range(12).slice(2).reverse(), [1, 0], []]);
  });

  it.each([5, Infinity])("shows a message's own %d attempts, and duplicates them", async (attempts) => {
    const { mq, view, call } = await bootBoard(backend.boot, { queues: { q: {} } });
    await mq.publish('q', 1, { attempts });
    const [{ opts }] = (await view('q')).jobs;
    expect(`${opts.attempts}`).toBe(`${attempts}`);
    const { body } = await call('POST', 'queues/q/add', { data: 1, options: opts });
    expect(await mq.get('q', body.job.id)).toMatchObject({ attempts });
  });

  it('drops a queue that is removed, until it is declared again', async () => {
    const { mq, call } = await bootBoard(backend.boot, { queues: { 'a%': {}, b: {} } });
    const shown = async () => (await call('GET', 'queues')).body.queues;
    await mq.removeQueue('a%');
    expect(await shown()).toMatchObject([{ displayName: 'b' }]);
    mq.consume('a%', () => {});
    expect(await shown()).toMatchObject([{ displayName: 'b' }, { displayName: 'a%' }]);
  });

  it('removes a message in any state, and aborts a running one', async () => {
    const { put, counts, ids, signal } = await oneOfEach(backend.boot);
    for (const status of ['completed', 'failed', 'delayed', 'waiting', 'active']) {
      expect((await counts())[status]).toBe(1);
      expect((await put(`q/${ids[status]}/clean`)).status).toBe(204);
      await until(async () => (await counts())[status] === 0);
    }
    expect(signal.aborted).toBe(true);
  });

  it("shows a queue's hold, and a group's on its messages", async () => {
    const { mq, view, call, seen } = await bootBoard(backend.boot);
    mq.consume('q', ({ group }) =>
      Promise.reject(new RetryLater(HOUR, group ? { wholeGroup: true } : { wholeQueue: true })),
    );
    const [{ id }] = await mq.publishMany('q', [{ data: 1, group: 'g' }]);
    await seen('retrying');
    await mq.publish('q', 2);
    await seen('retrying', 2);
    const until = async (options?: { group: string }) =>
      expect.stringContaining(new Date((await mq.stats('q', options)).heldUntil!).toISOString());
    expect(await view('q')).toMatchObject({ isPaused: true, description: await until() });
    expect((await call('GET', `queues/q/${id}/logs`)).body).toEqual([await until({ group: 'g' })]);
  });

  it('duplicates a payload that JSON cannot hold, unless it is changed or gone', async () => {
    const { mq, view, call } = await bootBoard(backend.boot, { queues: { q: {} } });
    const duplicate = async (original: unknown, edit?: unknown) => {
      await mq.purge('q');
      const { id } = await mq.publish('q', original);
      const [{ data, opts }] = (await view('q')).jobs;
      if (edit === 'gone') await mq.cancel('q', id);
      const { body } = await call('POST', 'queues/q/add', { data: edit ?? (data || {}), options: opts });
      return body.message ?? (await mq.get('q', body.job.id))!.data;
    };
    for (const data of [0, '', null, undefined, { at: new Date(0), n: 1n }, range(6000)]) {
      expect(await duplicate(data)).toEqual(data);
    }
    expect(await duplicate(1n, 'edited')).toBe('edited');
    expect(await duplicate(1n, 'gone')).toContain('The original is gone');
  });

  it("shows a schedule's last run, and runs it now", async () => {
    const { mq, call, put, seen } = await bootBoard(backend.boot);
    const consumer = mq.consume('q', () => {});
    await mq.schedule('q', 's', { cron: '* * * * * *', data: 1n });
    await seen('completed');
    await consumer.stop();
    await mq.schedule('q', 's', { cron: '@every 1d', data: 1n });
    const before = await mq.schedules('q');
    const { schedulers } = (await call('GET', 'job-schedulers')).body;
    expect([schedulers[0].lastRun, before[0].lastAt]).toEqual([before[0].lastAt, expect.any(Number)]);
    const { body } = await put('q/job-schedulers/s/run');
    expect(await mq.get('q', body.job.id)).toMatchObject({ state: 'ready', data: 1n });
    expect(await mq.schedules('q')).toEqual(before);
  });

  it('lists and removes schedules, which emptying the queue leaves alone', async () => {
    const { mq, call, put } = await bootBoard(backend.boot, { queues: { q: {} } });
    await mq.schedule('q', 'new/year', { cron: '0 0 1 1 *', timezone: 'Asia/Tokyo', data: 1n });
    for (const action of ['clean/delayed', 'empty']) await put(`q/${action}`);
    const { schedulers } = (await call('GET', 'job-schedulers')).body;
    expect(schedulers).toMatchObject([
      { name: 'new/year', pattern: '0 0 1 1 *', tz: 'Asia/Tokyo', template: { data: '1n' } },
    ]);
    await put(`q/job-schedulers/${encodeURIComponent(schedulers[0].id)}/remove`);
    expect(await mq.schedules('q')).toEqual([]);
  });

  it('refuses to remove the schedule that the code declares, as MqService does', async () => {
    const { mq, put } = await bootBoard(backend.boot);
    mq.consume('q', () => {}, { schedule: { cron: '0 0 1 1 *' } });
    await until(async () => (await mq.schedules('q')).length > 0);
    const { message } = await mq.unschedule('q', '@declared').catch((error) => error);
    expect(await put('q/job-schedulers/%40declared/remove')).toMatchObject({
      status: 400,
      body: { message },
    });
    expect(message).toContain('Change that option in the code');
    expect(await mq.schedules('q')).toMatchObject([{ name: '@declared' }]);
  });

  it("counts only completed parts as a parent's progress", async () => {
    const { mq, view } = await bootBoard(backend.boot, { queues: { q: {}, part: {} } });
    mq.consume('part', ({ data }) => data || Promise.reject(new PermanentError('No')));
    await mq.publish('q', 0, { parts: [0, 1].map((data) => ({ queue: 'part', data })) });
    await until(async () => (await mq.stats('q')).dead);
    expect((await view('q', 'failed')).jobs).toMatchObject([{ progress: 50 }]);
  });
});

describe('the board', () => {
  it('refuses what the page does not offer, says why, and changes nothing', async () => {
    const { call, ids, counts } = await oneOfEach(boot);
    const refusals: [string, string, object, string][] = [
      ['PUT', `${ids.completed}/retry`, {}, 'Only a failed message'],
      ['PUT', 'clean/active', {}, 'Empty the queue instead'],
      ['PUT', 'concurrency', { concurrency: 2 }, 'setConcurrency'],
      ['PUT', 'rate-limit', { max: 1, duration: 1 }, 'NOT_SUPPORTED'],
      ['PATCH', `${ids.waiting}/priority`, { priority: 1 }, 'NOT_SUPPORTED'],
    ];
    for (const [method, path, json, reason] of refusals) {
      const { status, body } = await call(method, `queues/q/${path}`, json);
      expect([path, status, JSON.stringify(body)]).toEqual([path, 400, expect.stringContaining(reason)]);
    }
    expect(await counts()).toEqual(ONE_OF_EACH);
  });

  it("does not duplicate a subscription's message, whose handler would get no topic", async () => {
    const { topics, view, call } = await bootBoard(boot, { autoStart: false });
    topics.subscribe('a.*', () => {}, { durable: 'q' });
    await topics.publish('a.b', { n: 1 });
    const [{ data, opts }] = (await view('q')).jobs;
    const { body } = await call('POST', 'queues/q/add', { data, options: opts });
    expect(body.message).toContain('cannot have a topic');
  });

  it('does not wait long for room in a full queue, and keeps what was typed', async () => {
    const { mq, call, view } = await bootBoard(boot, { queues: { q: { maxSize: 1 } } });
    await mq.publish('q', 1);
    expect(await call('POST', 'queues/q/add', { data: 2 })).toMatchObject({
      status: 400,
      body: { message: expect.stringContaining('no room') },
    });
    expect(dataOf(await view('q'))).toEqual([2, 1]);
    await mq.purge('q');
    await call('PUT', 'queues/q/unsent/retry');
    expect(await mq.list('q', 'ready')).toMatchObject([{ data: 2 }]);
    expect(dataOf(await view('q'))).toEqual([2]);
  });

  it('offers "Run now" to a browser that sends no Referer, and to no other page if it sends one', async () => {
    const { mq, url } = await bootBoard(boot, { queues: { scheduled: {}, plain: {} } }, {});
    await mq.schedule('scheduled', 's', { cron: '@daily' });
    const types = async (query: string, headers = {}) => {
      const { queues } = JSON.parse(await (await fetch(`${url}/api/queues?${query}`, { headers })).text());
      return queues.map(({ type }) => type).join();
    };
    const asked = [types(''), types('activeQueue=scheduled'), types('', { referer: `${url}/` })];
    expect(await Promise.all(asked)).toEqual(['bullmq,tiny-mq', 'tiny-mq,tiny-mq', 'tiny-mq,tiny-mq']);
  });

  it('tells waiting from running', async () => {
    const kit = createTestKit();
    const { mq, view, seen } = await bootBoard(
      (options, setup) => boot(options, { ...setup, customise: (builder) => kit.apply(builder) }),
      { queues: { q: { keepCompletedMs: HOUR } } },
    );
    await mq.publish('q', 1);
    await kit.advance(60_000);
    mq.consume('q', () => {});
    await seen('completed');
    const [{ timestamp, processedOn, finishedOn }] = (await view('q', 'completed')).jobs;
    expect([processedOn - timestamp, finishedOn - processedOn]).toEqual([60_000, 0]);
  });

  it('retries all in order and once, though they fail again at once', async () => {
    const { mq, put, call, seen } = await bootBoard(boot);
    const handled: unknown[] = [];
    mq.consume(
      'q',
      ({ data }) => {
        handled.push(data);
        throw new PermanentError('Broken');
      },
      { concurrency: 1000 },
    );
    await mq.publishMany(
      'q',
      range(300).map((data) => ({ data })),
    );
    await seen('dead', 300);
    expect((await put('q/retry/failed')).body).toEqual({ retried: 300, skipped: 0 });
    await seen('dead', 600);
    expect(handled.slice(300)).toEqual(range(300));
    const { body } = await call('GET', 'queues?activeQueue=q&status=failed&jobsPerPage=100');
    expect(dataOf(body.queues[0])).toEqual(range(300).slice(200).reverse());
  });

  it('refuses a larger page than its settings offer', async () => {
    const { call } = await bootBoard(boot, { queues: { q: {} } });
    const page = (size: number) => call('GET', `queues?activeQueue=q&status=waiting&jobsPerPage=${size}`);
    expect([(await page(300)).status, (await page(301)).status]).toEqual([200, 400]);
  });

  it('shows a payload that contains itself, and cuts a huge one short', () => {
    const cycle: unknown[] = [1];
    cycle.push(cycle);
    expect(displayable(cycle)).toEqual([1, '…']);
    for (const huge of [range(1e6), 'x'.repeat(1e7), Buffer.alloc(1e7), new Map(range(1e5).entries())]) {
      expect(JSON.stringify(displayable({ huge })).length).toBeLessThan(101_000);
    }
  });

  it('names the module that is missing, and frees the data folder', async () => {
    const imports = [TinyMqBoardModule];
    const backend = fileBackend({ dir: tempDir(), lockTimeoutMs: 0 });
    await expect(boot({ backend }, { imports })).rejects.toThrow('needs BullBoardModule.forRoot');
    await boot({ backend });
    await expect(Test.createTestingModule({ imports }).compile()).rejects.toThrow(
      'needs TinyMqModule.forRoot',
    );
  });
});
