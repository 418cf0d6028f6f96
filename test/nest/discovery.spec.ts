import { beforeEach, expect, it } from '@jest/globals';
import { Controller, Injectable, Module, Scope } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { fileBackend, MqService, QueueConsumer, Subscribe, type TopicMessage } from '../../lib/index.js';
import { type App, boot, tempDir } from '../support/app.js';

let seen: string[];
beforeEach(() => void (seen = []));

async function publish({ topics, mq }: App, ...names: string[]) {
  for (const name of names) await topics.publish(name, 0);
  await mq.idle();
  return seen.sort();
}

class Listener {
  constructor(private readonly name = 'class') {}
  @Subscribe('t')
  listen() {
    seen.push(this.name);
  }
}

it('binds each handler exactly once, however it is provided', async () => {
  @Controller()
  class Web extends Listener {
    constructor() {
      super('controller');
    }
  }
  @Injectable({ scope: Scope.TRANSIENT })
  class Transient extends Listener {
    constructor() {
      super('transient');
    }
  }
  const value = new Listener('value');
  const providers = [
    Listener,
    Transient,
    { provide: 'alias', useExisting: Listener },
    { provide: 'passed on', useFactory: (listener: Listener) => listener, inject: [Listener] },
    { provide: 'made', useFactory: async () => new Listener('factory') },
    { provide: 'value', useValue: value },
    { provide: 'same value', useValue: value },
  ];
  const app = await boot({}, { providers, controllers: [Web] });
  expect(await publish(app, 't')).toEqual(['class', 'controller', 'factory', 'transient', 'value']);
});

it('boots whatever the other providers are', async () => {
  const hostile = () => {
    throw new Error('touched');
  };
  const values = [
    null,
    0,
    'text',
    Object.create(null),
    () => {},
    Listener,
    Object.create(Object.defineProperty({}, 'getter', { get: hostile })),
    new Proxy({}, { ownKeys: hostile }),
  ];
  const providers = values.map((value, i) => ({ provide: `value ${i}`, useFactory: () => value }));
  expect(await publish(await boot({}, { providers: [...providers, Listener] }), 't')).toEqual(['class']);
});

it('binds stacked, wrapped and inherited handlers', async () => {
  const Wrap: MethodDecorator = (_, key, descriptor: PropertyDescriptor) => {
    const inner = descriptor.value;
    descriptor.value = function (message: TopicMessage) {
      seen.push(`wrapper of ${String(key)}`);
      return inner.call(this, message);
    };
  };
  class Base extends Listener {
    @Subscribe('old')
    moved({ topic }: TopicMessage) {
      seen.push(`moved to ${topic}`);
    }
  }
  @Injectable()
  class Derived extends Base {
    @Subscribe('a')
    @Subscribe('b')
    stacked({ topic }: TopicMessage) {
      seen.push(topic);
    }
    @Wrap
    @Subscribe('t')
    above() {}
    @Subscribe('t')
    @Wrap
    below() {}
    @Subscribe('new')
    override moved(message: TopicMessage) {
      super.moved(message);
    }
  }
  const app = await boot({}, { providers: [Derived] });
  expect(await publish(app, 'a', 'b', 't', 'old', 'new')).toEqual([
    ...['a', 'b', 'class', 'moved to new'],
    ...['wrapper of above', 'wrapper of below'],
  ]);
});

class Mailer {
  @QueueConsumer('mail')
  send() {
    seen.push('sent');
  }
}

class Archiver {
  @QueueConsumer('mail')
  store() {}
}

class Careless {
  @QueueConsumer('q', 0)
  handle() {}
}

class Static {
  @Subscribe('t')
  static handle() {}
}

it.each([
  [Static, 'Static.handle is static'],
  [Archiver, 'Mailer.send and Archiver.store both consume queue "mail"'],
  [{ provide: 'made', useFactory: () => new Archiver() }, 'Mailer.send and Archiver.store both'],
  [Careless, 'Careless.handle @QueueConsumer options.concurrency is 0'],
])('fails the boot on bad wiring, names it, and frees the folder (%#)', async (provider, message) => {
  const backend = fileBackend({ dir: tempDir(), lockTimeoutMs: 0 });
  await expect(boot({ backend }, { providers: [Mailer, provider] })).rejects.toThrow(message);
  await boot({ backend });
});

it('takes a consumer that two modules list as one', async () => {
  @Module({ providers: [Mailer] })
  class Feature {}
  const { mq } = await boot({}, { imports: [Feature], providers: [Mailer] });
  await mq.request('mail', 1);
  expect(seen).toEqual(['sent']);
});

it('still declares the queue of an overridden consumer', async () => {
  const { mq } = await boot(
    {},
    { providers: [Mailer], customise: (builder) => builder.overrideProvider(Mailer).useValue({}) },
  );
  await mq.publish('mail', 1);
  await mq.idle();
  expect([seen, (await mq.stats('mail')).ready]).toEqual([[], 1]);
});

it('leaves a lazily loaded module to consume()', async () => {
  @Module({ providers: [Listener] })
  class Lazy {
    constructor(mq: MqService) {
      mq.consume('lazy', () => 'consumed');
    }
  }
  const booted = await boot();
  await booted.app.get(LazyModuleLoader).load(() => Lazy);
  expect(await booted.mq.request('lazy', 1)).toBe('consumed');
  expect(await publish(booted, 't')).toEqual([]);
});
