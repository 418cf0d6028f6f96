import {
  Inject,
  Injectable,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Engine } from '../engine/engine.js';
import { HandlerExplorer } from './handler.explorer.js';
import { orderHooks } from './nest-internals.js';
import { ENGINE } from './tokens.js';

/** Its module boots first and closes last, so storage is open throughout everyone else's hooks. */
@Injectable()
export class StorageLifecycle implements OnModuleInit, OnApplicationShutdown {
  constructor(
    @Inject(ENGINE) private readonly engine: Engine,
    @Inject(HandlerExplorer) private readonly explorer: HandlerExplorer,
  ) {}

  onModuleInit(): Promise<void> {
    return this.engine.orClose(() => this.explorer.attachInstances());
  }

  onApplicationShutdown(): Promise<void> {
    return this.engine.close();
  }
}

/** Boots last and closes first, so handlers run only while every other provider is whole. */
@Module({})
export class TinyMqWorkersModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    @Inject(ENGINE) private readonly engine: Engine,
    @Inject(HandlerExplorer) private readonly explorer: HandlerExplorer,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    orderHooks(modules, TinyMqWorkersModule, 'last');
  }

  onApplicationBootstrap(): Promise<void> {
    return this.engine.orClose(async () => {
      await this.explorer.prepareHandlers();
      await this.engine.booted();
    });
  }

  onModuleDestroy(): Promise<void> {
    return this.engine.stop();
  }
}
