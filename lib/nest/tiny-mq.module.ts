import {
  ConfigurableModuleBuilder,
  type DynamicModule,
  type FactoryProvider,
  Logger,
  Module,
  type ModuleMetadata,
  type Provider,
  type Type,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { fileBackend } from '../backend/file/file-backend.js';
import * as check from '../common/check.js';
import { ConfigurationError, InvalidOptionError } from '../common/errors.js';
import { systemClock } from '../common/runtime/time.js';
import { Engine } from '../engine/engine.js';
import { resolveOptions, type TinyMqOptions } from '../engine/module-options.js';
import { getSetToken } from './decorators.js';
import { HandlerExplorer } from './handler.explorer.js';
import { StorageLifecycle, TinyMqWorkersModule } from './lifecycle.js';
import { MqService } from './mq.service.js';
import { orderHooks } from './nest-internals.js';
import { PersistentSetService } from './persistent-set.service.js';
import { PubSubService } from './pub-sub.service.js';
import { ENGINE, type Overrides, OVERRIDES } from './tokens.js';

/** What `useClass` and `useExisting` name in `forRootAsync`. */
export interface TinyMqOptionsFactory {
  createTinyMqOptions(): TinyMqOptions | Promise<TinyMqOptions>;
}

/** Give exactly one of `useFactory`, `useClass` and `useExisting`. */
export interface TinyMqAsyncOptions {
  /** Modules that export what `inject` or `useExisting` names. Default none. */
  imports?: ModuleMetadata['imports'];
  /** The arguments of `useFactory`. Default none. */
  inject?: FactoryProvider['inject'];
  /** Returns the options. */
  useFactory?: FactoryProvider<TinyMqOptions>['useFactory'];
  /** A class that is instantiated and asked for the options. */
  useClass?: Type<TinyMqOptionsFactory>;
  /** An existing provider that is asked for the options. */
  useExisting?: Type<TinyMqOptionsFactory>;
}

export interface TinyMqFeatureOptions {
  /** Queues to declare, so that the module can publish to them. Default none. */
  queues?: string[];
  /** Sets to open, for `@InjectSet`. Default none. */
  sets?: string[];
}

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } = new ConfigurableModuleBuilder<TinyMqOptions>()
  .setFactoryMethodName('createTinyMqOptions')
  .build();

const checkAsyncOptions = check.shape<TinyMqAsyncOptions>({
  imports: check.listOf(check.anything),
  inject: check.listOf(check.anything),
  useFactory: check.callable,
  useClass: check.callable,
  useExisting: check.anything,
});

const names = check.listOf(check.name);
const checkFeatureOptions = check.shape<TinyMqFeatureOptions>({ queues: names, sets: names });

/** Opens the engine, and gives the explorer that has attached to it. Every other provider waits for this. */
async function open(
  options: TinyMqOptions,
  overrides: Overrides,
  modules: ModulesContainer,
): Promise<HandlerExplorer> {
  if ([...modules.values()].filter((module) => module.hasProvider(ENGINE)).length > 1) {
    throw new ConfigurationError(
      'TinyMqModule.forRoot() is imported more than once. It is global: import it in the root module ' +
        'only, and use forFeature() elsewhere.',
    );
  }
  orderHooks(modules, TinyMqModule, 'first');
  const { backend, autoStart, clock = systemClock } = overrides;
  const own = resolveOptions(options, fileBackend());
  const middleware = overrides.middleware?.(own.middleware);
  const settings = check.merge(own, { backend, autoStart, middleware });
  const engine = await Engine.open(settings, clock, new Logger('TinyMq'));
  const explorer = new HandlerExplorer(modules, engine);
  await engine.orClose(() => {
    explorer.attachClasses();
    for (const name of Object.keys(settings.queues)) engine.queues.declare(name);
  });
  overrides.opened?.(engine);
  return explorer;
}

function rootModule({ imports = [], providers = [] }: DynamicModule): DynamicModule {
  const services = [MqService, PubSubService, PersistentSetService];
  return {
    module: TinyMqModule,
    global: true,
    imports: [...imports, TinyMqWorkersModule],
    providers: [
      ...providers,
      { provide: OVERRIDES, useValue: {} },
      {
        provide: HandlerExplorer,
        useFactory: open,
        inject: [MODULE_OPTIONS_TOKEN, OVERRIDES, ModulesContainer],
      },
      { provide: ENGINE, useFactory: ({ engine }: HandlerExplorer) => engine, inject: [HandlerExplorer] },
      StorageLifecycle,
      ...services,
    ],
    exports: [ENGINE, HandlerExplorer, ...services],
  };
}

function engineProvider(provide: string, make: (engine: Engine) => unknown): Provider {
  const useFactory = (engine: Engine | undefined): Promise<unknown> => {
    if (engine) return engine.orClose(() => make(engine));
    throw new ConfigurationError(
      'TinyMqModule.forFeature() needs TinyMqModule.forRoot() in the root module.',
    );
  };
  return { provide, useFactory, inject: [{ token: ENGINE, optional: true }] };
}

@Module({})
class TinyMqFeatureModule {}

@Module({})
export class TinyMqModule {
  /** Provides `MqService`, `PubSubService` and `PersistentSetService` to the whole application. */
  static forRoot(options: TinyMqOptions = {}): DynamicModule {
    const providers = [{ provide: MODULE_OPTIONS_TOKEN, useValue: options }];
    return rootModule({ module: TinyMqModule, providers });
  }

  /** As `forRoot`, with options that come from other providers. */
  static forRootAsync(options: TinyMqAsyncOptions): DynamicModule {
    checkAsyncOptions(options, 'forRootAsync options');
    if ([options.useFactory, options.useClass, options.useExisting].filter(Boolean).length !== 1) {
      throw new InvalidOptionError('forRootAsync needs exactly one of useFactory, useClass and useExisting.');
    }
    return rootModule(ConfigurableModuleClass.registerAsync(options));
  }

  /** Declares queues, and provides sets for `@InjectSet`. */
  static forFeature(options: TinyMqFeatureOptions = {}): DynamicModule {
    checkFeatureOptions(options, 'forFeature options');
    const { queues = [], sets = [] } = options;
    return {
      module: TinyMqFeatureModule,
      providers: [
        // The names are in the token, since with 'deep-hash' Nest takes modules that look alike for one.
        engineProvider(`TinyMqQueues(${JSON.stringify(queues)})`, (engine) =>
          queues.map((name) => engine.queues.declare(name)),
        ),
        ...sets.map((name) => engineProvider(getSetToken(name), (engine) => engine.sets.open(name))),
      ],
      exports: sets.map(getSetToken),
    };
  }
}
