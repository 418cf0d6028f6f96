// What becomes of a message that a guard or a pipe refuses, or whose error meets a filter.
import { describe, expect, it } from '@jest/globals';
import * as nest from '@nestjs/common';
import {
  Catch,
  type ExecutionContext,
  Inject,
  Injectable,
  ParseArrayPipe,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { throwError } from 'rxjs';
import {
  type BatchMessage,
  CurrentMessage,
  MessageData,
  QueueConsumer,
  type QueueMessage,
  RetryLater,
  Subscribe,
} from '../../lib/index.js';
import { boot } from '../support/app.js';

describe('a batch', () => {
  const numbers = new ParseArrayPipe({ items: Number });

  async function handle(payloads: string[], ...decorators: MethodDecorator[]) {
    const calls: unknown[] = [];
    const batch = { size: payloads.length, waitMs: 1000 };
    class Consumer {
      @nest.applyDecorators(...decorators)
      @QueueConsumer('q', { batch })
      @Subscribe('t', { durable: 'durable', batch })
      handle(@MessageData(numbers) rows: number[], @CurrentMessage() messages: BatchMessage[]) {
        calls.push([rows, messages.map(({ data }) => data)]);
      }
    }
    const { mq, topics, eventsOf } = await boot({}, { providers: [Consumer] });
    await Promise.all(payloads.flatMap((data) => [mq.publish('q', data), topics.publish('t', data)]));
    await mq.idle();
    const dead = await mq.list('q', 'dead');
    expect((await mq.stats('durable')).dead).toBe(dead.length);
    expect(calls.slice(calls.length / 2)).toEqual(calls.slice(0, calls.length / 2));
    return {
      call: calls[0],
      dead: dead.map(({ data, attempt, error }) => `${data} ${attempt} ${error?.name}`).sort(),
      retried: eventsOf('retrying').flatMap(({ queue, message }) => (queue === 'q' ? [message.data] : [])),
    };
  }

  const guard = (allows: (data: string) => boolean) =>
    UseGuards({
      canActivate: (context: ExecutionContext) => context.getArgByIndex(0).every(({ data }) => allows(data)),
    });

  it('loses only the messages that a guard or a pipe refuses', async () => {
    expect(
      await handle(
        ['x', '1', '13', '2', 'y'],
        guard((data) => data !== '13'),
      ),
    ).toEqual({
      call: [
        [1, 2],
        ['1', '2'],
      ],
      dead: ['13 1 ForbiddenException', 'x 1 BadRequestException', 'y 1 BadRequestException'],
      retried: [],
    });
  });

  it('is not handled when all are refused', async () => {
    const { call, dead } = await handle(['x', 'y']);
    expect([call, dead]).toEqual([undefined, ['x 1 BadRequestException', 'y 1 BadRequestException']]);
  });

  it('is sifted by a guard that reads REQUEST', async () => {
    @Injectable()
    class Scoped {
      constructor(@Inject(REQUEST) private readonly messages: QueueMessage[]) {}
      canActivate() {
        return this.messages.every(({ data }) => data !== '13');
      }
    }
    expect((await handle(['13', '1'], UseGuards(Scoped))).call).toEqual([[1], ['1']]);
  });

  it('waits whole, after one try, when a guard throws RetryLater', async () => {
    let tries = 0;
    const down = guard(() => {
      tries++;
      throw new RetryLater(60_000);
    });
    expect(await handle(['1', '2'], down)).toEqual({ call: undefined, dead: [], retried: ['1', '2'] });
    expect(tries).toBe(2);
  });

  it('shows a filter each refusal, which it may forgive', async () => {
    const filter = { catch: (_, host) => (host.getArgByIndex(0)[0].data === 'x' ? 'forgiven' : undefined) };
    const { call, dead } = await handle(['x', 'y', '1'], UseFilters(filter));
    expect([call, dead]).toEqual([[[1], ['1']], ['y 1 BadRequestException']]);
  });

  it.each([
    ['is handled', '1', 'handled'],
    ['fails', '13', 'unlucky'],
    ['is refused', 'y', expect.stringContaining('number')],
  ])("completes a forgiven message with the filter's answer when the rest %s", async (_, other, ending) => {
    class Consumer {
      @UseFilters({ catch: (_, host) => (host.getArgByIndex(0)[0].data === 'x' ? 'forgiven' : undefined) })
      @QueueConsumer('q', { batch: { size: 2, waitMs: 1000 }, attempts: 1 })
      handle(@MessageData(numbers) [row]: number[]) {
        if (row === 13) throw new Error('unlucky');
        return 'handled';
      }
    }
    const { mq } = await boot({}, { providers: [Consumer] });
    const endings = ['x', other].map((data) => mq.request('q', data).catch(({ message }) => message));
    expect(await Promise.all(endings)).toEqual(['forgiven', ending]);
  });
});

describe('a filter', () => {
  function bootWith(filter: object) {
    class Consumer {
      @QueueConsumer('q', { attempts: 1 })
      @Subscribe('t')
      @UseFilters(filter as nest.ExceptionFilter)
      handle({ data }: QueueMessage<string>) {
        throw data === 'later' ? new RetryLater(60_000) : new Error(data);
      }
    }
    return boot({}, { providers: [Consumer] });
  }

  @Catch(RangeError)
  class Unrelated {
    catch = () => 'caught';
  }

  it.each([new Unrelated(), { catch() {} }])(
    'adds nothing to the log if it gives no answer',
    async (filter) => {
      const { mq, topics, logs } = await bootWith(filter);
      await mq.publishMany('q', [{ data: 'later' }, { data: 'a\n\x1b[2J' }]);
      await topics.publish('t', 'live');
      await mq.idle();
      expect(logs).toEqual(Array(2).fill(expect.stringMatching(/^error: Consumer\.handle failed/)));
      expect(logs.join()).not.toContain('\x1b');
    },
  );

  it.each([
    [[], 'delayed'],
    [[Error], 'delayed'],
    [[RetryLater], 'completed'],
  ])('for %p leaves a message that threw RetryLater %s', async (types, state) => {
    @Catch(...types)
    class Logging {
      async catch() {}
    }
    const { mq, events } = await bootWith(Logging);
    await mq.publish('q', 'later');
    await mq.idle();
    expect(events).toMatchObject([{ type: state === 'delayed' ? 'retrying' : state }]);
  });

  it('may answer with a falsy value, or fail with an Observable', async () => {
    const { mq } = await bootWith({
      catch: ({ message }) => (message === 'zero' ? 0 : throwError(() => new Error('mapped'))),
    });
    expect(await mq.request('q', 'zero')).toBe(0);
    await expect(mq.request('q', 'other')).rejects.toThrow('mapped');
  });
});

describe('a schema', () => {
  const validate = (value) => (value > 0 ? { value: Number(value) } : { issues: [{ message: 'too small' }] });
  const schema = { '~standard': { version: 1, vendor: 'test', validate } };
  const pipe = Reflect.get(nest, 'StandardSchemaValidationPipe');

  function bootWith(pipes: nest.Type[]) {
    class Consumer {
      @QueueConsumer('q')
      handle(@MessageData({ schema, pipes }) data: number) {
        return data;
      }
    }
    return boot({}, { providers: [Consumer] });
  }

  it(pipe ? 'is applied by its pipe' : 'fails the boot, as this Nest has none', async () => {
    if (!pipe) return expect(bootWith([ParseArrayPipe])).rejects.toThrow(/schema.*cannot run as a pipe/s);
    const { mq } = await bootWith([pipe]);
    expect(await mq.request('q', '7')).toBe(7);
    await expect(mq.request('q', '0')).rejects.toMatchObject({ status: 400 });
  });

  it('fails the boot if no pipe would apply it', async () => {
    await expect(bootWith([])).rejects.toMatchObject({ code: 'CONFIGURATION' });
  });
});
