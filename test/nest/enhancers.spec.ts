import { expect, it } from '@jest/globals';
import {
  type ArgumentsHost,
  type CallHandler,
  Catch,
  Controller,
  type ExecutionContext,
  Inject,
  Injectable,
  ParseIntPipe,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import {
  APP_FILTER,
  APP_GUARD,
  APP_INTERCEPTOR,
  APP_PIPE,
  ContextIdFactory,
  type ContextIdStrategy,
  ModuleRef,
  REQUEST,
} from '@nestjs/core';
import { IsEmail } from 'class-validator';
import { EMPTY, map } from 'rxjs';
import {
  type BatchMessage,
  CurrentMessage,
  MessageData,
  QueueConsumer,
  type QueueMessage,
  Subscribe,
  type TopicMessage,
} from '../../lib/index.js';
import { boot, cleanUp } from '../support/app.js';

const queueDefaults = { backoff: { delayMs: 0 } };

@Injectable()
class Policy {
  allows = (data: unknown) => data !== 'forbidden';
}

@Injectable()
class Guard {
  constructor(private readonly policy: Policy) {}
  canActivate(context: ExecutionContext) {
    return context.getType<string>() === 'tinymq' && this.policy.allows(context.getArgByIndex(0).data);
  }
}

it('makes an instance for each message of a consumer that depends on a request-scoped provider', async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Unit {
    constructor(@Inject(REQUEST) readonly message: QueueMessage) {}
  }
  const instances = new Set<unknown>();
  @Injectable()
  class Consumer {
    constructor(private readonly unit: Unit) {}
    @QueueConsumer('q', 2)
    @Subscribe('t')
    @UseGuards(Guard)
    handle(message: QueueMessage) {
      instances.add(this);
      return this.unit.message === message && message.data;
    }
  }
  const { mq, topics } = await boot({}, { providers: [Consumer, Unit, Policy] });
  expect(await Promise.all([mq.request('q', 'a'), mq.request('q', 'b')])).toEqual(['a', 'b']);
  await expect(mq.request('q', 'forbidden')).rejects.toMatchObject({ status: 403 });
  await topics.publish('t', 'c');
  await mq.idle();
  expect(instances.size).toBe(3);
});

it('applies no global enhancer', async () => {
  const fail = () => {
    throw new Error('global');
  };
  const globals = [
    { provide: APP_GUARD, useValue: { canActivate: fail } },
    { provide: APP_INTERCEPTOR, useValue: { intercept: fail } },
    { provide: APP_PIPE, useValue: { transform: fail } },
    { provide: APP_FILTER, useValue: { catch: fail } },
  ];
  @Catch(RangeError)
  class Unrelated {
    catch = fail;
  }
  @Controller()
  class Consumer {
    @QueueConsumer('plain')
    plain() {
      return 'plain';
    }
    @QueueConsumer('enhanced')
    @UseGuards(Guard)
    @UseFilters(Unrelated)
    enhanced(@MessageData() data: string) {
      throw new Error(data);
    }
  }
  const { mq } = await boot({ queueDefaults }, { providers: [...globals, Policy], controllers: [Consumer] });
  expect(await mq.request('plain', 1)).toBe('plain');
  await expect(mq.request('enhanced', 'own')).rejects.toThrow('own');
});

it.each([APP_GUARD, APP_INTERCEPTOR, APP_PIPE, APP_FILTER])(
  'builds no request-scoped %s',
  async (provide) => {
    const built: string[] = [];
    @Injectable({ scope: Scope.REQUEST })
    class ForHttp {
      constructor() {
        built.push('global');
      }
    }
    @Injectable({ scope: Scope.REQUEST })
    class Local extends Guard {
      constructor(policy: Policy) {
        super(policy);
        built.push('local');
      }
    }
    @Controller()
    class Consumer {
      @QueueConsumer('q')
      @UseGuards(Local)
      handle() {
        return 'handled';
      }
    }
    const providers = [{ provide, useClass: ForHttp, scope: Scope.REQUEST }, Policy];
    const { mq } = await boot({}, { providers, controllers: [Consumer] });
    expect(await mq.request('q', 1)).toBe('handled');
    await expect(mq.request('q', 'forbidden')).rejects.toMatchObject({ status: 403 });
    expect(built).toEqual(['local', 'local']);
  },
);

it('shares durable providers as the ContextIdStrategy says, and survives one that throws', async () => {
  const tenants = { a: ContextIdFactory.create(), b: ContextIdFactory.create() };
  ContextIdFactory.apply({
    attach(contextId, { headers }: QueueMessage) {
      const tenant = headers.tenant.toLowerCase() as 'a' | 'b';
      return { resolve: (host) => (host.isTreeDurable ? tenants[tenant] : contextId), payload: { tenant } };
    },
  } as ContextIdStrategy<QueueMessage>);
  cleanUp(() => ContextIdFactory.apply(undefined as never));
  let built = 0;
  @Injectable({ scope: Scope.REQUEST, durable: true })
  class Connection {
    readonly name: string;
    constructor(@Inject(REQUEST) { tenant }: { tenant?: string }) {
      this.name = `${tenant} ${++built}`;
    }
  }
  @Injectable()
  class Durable {
    constructor(private readonly connection: Connection) {}
    @QueueConsumer('durable')
    handle() {
      return this.connection.name;
    }
  }
  @Injectable({ scope: Scope.REQUEST })
  class Fresh {
    constructor(
      private readonly connection: Connection,
      @Inject(REQUEST) private readonly message: QueueMessage,
    ) {}
    @QueueConsumer('fresh')
    handle() {
      return `${this.connection.name} for ${this.message.data}`;
    }
  }
  const { mq, logs } = await boot({}, { providers: [Connection, Durable, Fresh] });
  const ask = (queue: string, tenant: string) => mq.request(queue, tenant, { headers: { tenant } });
  expect([await ask('durable', 'a'), await ask('fresh', 'b')]).toEqual(['a 1', 'b 2 for b']);
  expect([await ask('fresh', 'A'), await ask('durable', 'B')]).toEqual(['a 1 for A', 'b 2']);
  expect([await mq.request('durable', 0), await mq.request('durable', 0)]).toEqual([
    'undefined 3',
    'undefined 4',
  ]);
  expect(logs).toEqual([expect.stringMatching(/ContextIdStrategy.*Durable\.handle/)]);
});

it("makes a guard's refusal permanent, and retries the handler's own failure", async () => {
  @Injectable()
  @UseGuards(Guard)
  class Consumer {
    @QueueConsumer('q')
    @Subscribe('t')
    handle() {
      throw new Error('own');
    }
  }
  const { mq, topics, seen, eventsOf } = await boot({ queueDefaults }, { providers: [Consumer, Policy] });
  await mq.publishMany('q', [{ data: 'forbidden' }, { data: 'fine' }]);
  await topics.publish('t', 'forbidden');
  await seen('dead', 2);
  expect(await mq.list('q', 'dead')).toMatchObject([
    { attempt: 1, error: { name: 'ForbiddenException' } },
    { attempt: 3, error: { message: 'own' } },
  ]);
  expect(eventsOf('error')).toMatchObject([{ topic: 't', error: { status: 403 } }]);
});

it('validates and transforms the payload with ValidationPipe and a DTO', async () => {
  class Invite {
    @IsEmail()
    email!: string;
  }
  @Injectable()
  class Consumer {
    @QueueConsumer('q')
    @UsePipes(new ValidationPipe({ transform: true }))
    handle(@CurrentMessage() message: QueueMessage, @MessageData() invite: Invite) {
      return [invite instanceof Invite, message.queue];
    }
    @QueueConsumer('number')
    parse(@MessageData(ParseIntPipe) value: number) {
      return value + 1;
    }
  }
  const { mq } = await boot({ queueDefaults }, { providers: [Consumer] });
  expect(await mq.request('q', { email: 'a@example.com' })).toEqual([true, 'q']);
  expect(await mq.request('number', '41')).toBe(42);
  await expect(mq.request('q', { email: 'no' })).rejects.toMatchObject({ status: 400 });
  expect(await mq.list('q', 'dead')).toMatchObject([
    { attempt: 1, error: { message: expect.stringContaining('email must be an email') } },
  ]);
});

it('runs interceptors around the handler, and lets a filter answer for an error', async () => {
  const doubling = { intercept: (_: unknown, next: CallHandler) => next.handle().pipe(map((n) => n * 2)) };
  @Catch(RangeError)
  class Forgiving {
    catch(error: Error, host: ArgumentsHost) {
      return `${host.getType()} forgave ${error.message}`;
    }
  }
  @Injectable()
  class Consumer {
    @QueueConsumer('q')
    @UseInterceptors(doubling)
    @UseFilters(Forgiving)
    handle({ data }: QueueMessage<number>) {
      if (data < 0) throw new RangeError(`${data}`);
      return data;
    }
    @QueueConsumer('empty')
    empty(@MessageData() data: unknown) {
      return data && EMPTY;
    }
  }
  const { mq } = await boot({}, { providers: [Consumer] });
  expect([await mq.request('q', 2), await mq.request('q', -1)]).toEqual([4, 'tinymq forgave -1']);
  expect(await mq.request('empty', 1)).toBeUndefined();
});

it('injects the payloads of a batch, and the payload of a topic', async () => {
  const seen: unknown[] = [];
  @Injectable()
  class Consumer {
    @QueueConsumer('q', { batch: { size: 2, waitMs: 1000 } })
    batch(@MessageData() data: number[], @CurrentMessage() messages: BatchMessage[]) {
      seen.push(data, messages.length);
    }
    @Subscribe('t')
    listen(@MessageData() data: number[], @CurrentMessage() { topic }: TopicMessage) {
      seen.push(data, topic);
    }
  }
  const { mq, topics } = await boot({}, { providers: [Consumer] });
  await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
  await mq.idle();
  await topics.publish('t', [3]);
  await mq.idle();
  expect(seen).toEqual([[1, 2], 2, [3], 't']);
});

it("leads from REQUEST to the message's own providers, as from an HTTP request", async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Unit {}
  const found: boolean[] = [];
  @Injectable()
  class Consumer {
    constructor(
      @Inject(REQUEST) private readonly request: object,
      private readonly moduleRef: ModuleRef,
      private readonly unit: Unit,
    ) {}
    @QueueConsumer('q')
    @QueueConsumer('batch', { batch: { size: 1, waitMs: 0 } })
    @Subscribe('t')
    @Subscribe('t', { durable: 'durable' })
    async handle() {
      found.push(
        this.unit === (await this.moduleRef.resolve(Unit, ContextIdFactory.getByRequest(this.request))),
      );
    }
  }
  const { mq, topics } = await boot({}, { providers: [Consumer, Unit] });
  await Promise.all([mq.publish('q', 1), mq.publish('batch', 1), topics.publish('t', 1)]);
  await mq.idle();
  expect(found).toEqual([true, true, true, true]);
});

it('gives a request-scoped guard the message', async () => {
  @Injectable()
  class ScopedGuard {
    constructor(@Inject(REQUEST) private readonly message: QueueMessage) {}
    canActivate() {
      return this.message.data === 'allowed';
    }
  }
  @Injectable({ scope: Scope.REQUEST })
  class MarkedGuard extends ScopedGuard {}
  for (const guard of [ScopedGuard, MarkedGuard]) {
    class Consumer {
      @QueueConsumer('q')
      @UseGuards(guard)
      handle() {}
    }
    const { mq } = await boot({}, { providers: [Consumer] });
    await mq.request('q', 'allowed');
    await expect(mq.request('q', 'other')).rejects.toMatchObject({ status: 403 });
  }
});
