// A handler runs with exactly its own guards and pipes, or the boot fails.
import { describe, expect, it, jest } from '@jest/globals';
import {
  Controller,
  type ExecutionContext,
  Inject,
  Injectable,
  Module,
  ParseIntPipe,
  Scope,
  SetMetadata,
  type Type,
  UseGuards,
} from '@nestjs/common';
import { Reflector, REQUEST } from '@nestjs/core';
import { MessageData, QueueConsumer, Subscribe } from '../../lib/index.js';
import { type App, boot, compile, type Setup } from '../support/app.js';

@Injectable()
class Guard {
  @Inject(Reflector) private readonly reflector!: Reflector;
  private ready = false;
  onModuleInit() {
    this.ready = true;
  }
  canActivate(context: ExecutionContext) {
    return (
      this.ready && context.getArgByIndex(0).data !== this.reflector.get('refuses', context.getHandler())
    );
  }
}

const handled: unknown[] = [];

function guarded(guard: Type = Guard) {
  class Guarded {
    @UseGuards(guard)
    @SetMetadata('refuses', '13')
    @QueueConsumer('q')
    @Subscribe('live')
    @Subscribe('kept', { durable: 'durable' })
    handle(@MessageData(ParseIntPipe) data: number) {
      handled.push(data);
    }
  }
  return Guarded;
}

/** Sends a refused and an allowed message in each of the three ways, and gives what was handled. */
async function outcome({ mq, topics }: App) {
  for (const data of ['13', '7']) {
    await Promise.all([mq.publish('q', data), topics.publish('live', data), topics.publish('kept', data)]);
  }
  await mq.idle();
  return handled.splice(0);
}

function decorated<T extends Type>(type: T, ...decorators: ClassDecorator[]) {
  for (const decorate of decorators) decorate(type);
  return type;
}

const scope = Scope.REQUEST;
const PLACES: Record<string, (type: ReturnType<typeof guarded>) => Setup> = {
  'a provider': (type) => ({ providers: [type] }),
  'a request-scoped provider': (type) => ({ providers: [decorated(type, Injectable({ scope }))] }),
  'a transient provider': (type) => ({
    providers: [decorated(type, Injectable({ scope: Scope.TRANSIENT }))],
  }),
  'a controller': (type) => ({ controllers: [decorated(type, Controller())] }),
  'a request-scoped controller': (type) => ({ controllers: [decorated(type, Controller({ scope }))] }),
  'a module class': (type) => ({ imports: [decorated(type, Module({}))] }),
  useClass: (useClass) => ({ providers: [{ provide: 'token', useClass }] }),
  'a request-scoped useClass': (useClass) => ({ providers: [{ provide: 'token', useClass, scope }] }),
  useValue: (type) => ({ providers: [{ provide: 'token', useValue: new type() }] }),
  useFactory: (type) => ({ providers: [{ provide: 'token', useFactory: () => new type() }] }),
  'a request-scoped factory': (type) => ({
    providers: [{ provide: type, useFactory: () => new type(), scope }],
  }),
  overrideProvider: (type) => ({
    providers: [{ provide: 'token', useClass: class {} }],
    customise: (builder) => builder.overrideProvider('token').useClass(type),
  }),
  'an override without decorators': (type) => ({
    providers: [
      class extends type {
        override handle(data: number) {
          super.handle(data);
        }
      },
    ],
  }),
  'a method that the constructor binds': (type) => ({
    providers: [
      class extends type {
        override handle = type.prototype.handle.bind(this);
      },
    ],
  }),
};

@Injectable({ scope })
class PerMessage {
  constructor(@Inject(REQUEST) readonly message: { data: string }) {}
}

@Injectable()
class ScopedGuard {
  constructor(private readonly unit: PerMessage) {}
  canActivate = () => this.unit.message.data !== '13';
}

@Injectable({ scope: Scope.TRANSIENT })
class TransientGuard {
  private readonly refuses = '13';
  canActivate(context: ExecutionContext) {
    return context.getArgByIndex(0).data !== this.refuses;
  }
}

const imports = [{ module: class Units {}, global: true, providers: [PerMessage], exports: [PerMessage] }];

describe.each(Object.entries(PLACES))('a handler in %s', (_, place) => {
  it('runs behind its guard and its pipe', async () => {
    expect(await outcome(await boot({}, place(guarded())))).toEqual([7, 7, 7]);
  });

  it.each([ScopedGuard, TransientGuard])('runs behind %p', async (guard) => {
    const setup = place(guarded(guard));
    const app = await boot({}, { ...setup, imports: [...imports, ...(setup.imports ?? [])] });
    expect(await outcome(app)).toEqual([7, 7, 7]);
  });
});

it('keeps the guard that a later decorator has wrapped', async () => {
  const wrap: MethodDecorator = (_, __, descriptor: PropertyDescriptor) => {
    const inner = descriptor.value;
    descriptor.value = (message) => `wrapped ${inner(message)}`;
  };
  class Consumer {
    @wrap
    @UseGuards(Guard)
    @SetMetadata('refuses', 13)
    @QueueConsumer('q')
    handle({ data }) {
      return data;
    }
  }
  const { mq } = await boot({}, { providers: [Consumer] });
  expect(await mq.request('q', 7)).toBe('wrapped 7');
  await expect(mq.request('q', 13)).rejects.toMatchObject({ status: 403 });
});

it('keeps the guard of a class that a decorator has replaced with a proxy', async () => {
  @UseGuards({ canActivate: () => false })
  @((type) => new Proxy(type, {}))
  class Consumer {
    @QueueConsumer('q')
    handle() {}
  }
  const { mq } = await boot({}, { providers: [Consumer] });
  await expect(mq.request('q', 1)).rejects.toMatchObject({ status: 403 });
});

it('keeps the guard of the subclass that a request-scoped factory gives', async () => {
  class Consumer {
    @QueueConsumer('q')
    handle() {}
  }
  @UseGuards({ canActivate: () => false })
  class Locked extends Consumer {}
  const { mq } = await boot(
    {},
    { providers: [{ provide: Consumer, useFactory: () => new Locked(), scope }] },
  );
  await expect(mq.request('q', 1)).rejects.toMatchObject({ status: 403 });
});

it('keeps the pipes of two classes with one name apart', async () => {
  const providers = ['orders', 'users'].map((queue) => {
    class Consumer {
      @QueueConsumer(queue)
      handle(@MessageData({ transform: () => queue }) data: string) {
        return data;
      }
    }
    return Consumer;
  });
  const { mq } = await boot({}, { providers });
  expect([await mq.request('orders', 0), await mq.request('users', 0)]).toEqual(['orders', 'users']);
});

it('fails the boot for a guard that is none, or whose dependency is missing', async () => {
  await expect(boot({}, { providers: [guarded(class Misspelt {})] })).rejects.toThrow(/Misspelt/);
  const providers = [{ provide: 'token', useValue: new (guarded(ScopedGuard))() }];
  await expect(boot({}, { providers })).rejects.toMatchObject({
    code: 'CONFIGURATION',
    cause: { message: expect.stringContaining('PerMessage') },
  });
});

describe('a spy', () => {
  it('gets the next message of a plain handler, until it is restored', async () => {
    class Mailer {
      @QueueConsumer('q')
      send() {
        return 'real';
      }
    }
    const { app, mq } = await boot({}, { providers: [Mailer] });
    const spy = jest.spyOn(app.get(Mailer), 'send').mockReturnValue('spy');
    expect(await mq.request('q', 1)).toBe('spy');
    expect(spy).toHaveBeenCalledWith(expect.objectContaining({ data: 1 }));
    spy.mockRestore();
    expect(await mq.request('q', 1)).toBe('real');
  });

  it.each([
    ['before', Scope.DEFAULT],
    ['after', Scope.DEFAULT],
    ['after', Scope.REQUEST],
  ])('stays behind the guard and the pipe when set %s the boot, in scope %s', async (when, scope) => {
    const type = decorated(guarded(), Injectable({ scope }));
    const app = await compile({}, { providers: [type] });
    if (when === 'after') await app.app.init();
    const target = scope === Scope.REQUEST ? type.prototype : app.app.get(type);
    const spy = jest.spyOn(target, 'handle').mockImplementation(() => {});
    await app.app.init();
    expect([await outcome(app), spy.mock.calls]).toEqual([[], [[7], [7], [7]]]);
  });
});
