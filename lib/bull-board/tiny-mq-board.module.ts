import type { UIConfig } from '@bull-board/api/typings/app';
import type { BullBoardInstance, BullBoardModuleOptions } from '@bull-board/nestjs';
import { Module } from '@nestjs/common';
import { ConfigurationError } from '../common/errors.js';
import { checkPeerVersion, loadPeer } from '../common/runtime/optional-peer.js';
import type { Engine } from '../engine/engine.js';
import { ENGINE } from '../nest/tokens.js';

// This file imports only types from bull-board, so that it can load and say what is missing.
const BOARD_TOKENS = ['bull_board_instance', 'bull_board_adapter', 'bull_board_options'];
const FEATURE = 'TinyMqBoardModule';
const PEER = {
  versions: ['9.10'],
  // The server adapter brings its own copy of the API unless the versions are exactly the same.
  install: '--save-exact @bull-board/api@9.10.1 @bull-board/nestjs@9.10.1 @bull-board/express@9.10.1',
};

async function showQueues(
  engine?: Engine,
  board?: BullBoardInstance,
  server?: { uiConfig?: UIConfig },
  options?: BullBoardModuleOptions,
): Promise<void> {
  try {
    const api = { ...PEER, name: '@bull-board/api' };
    const { QueueAdapter } = await loadPeer(FEATURE, api, () => import('./queue-adapter.js'));
    checkPeerVersion(FEATURE, { ...PEER, name: '@bull-board/nestjs' });
    if (!engine || !board) {
      const missing = engine ? 'BullBoardModule.forRoot(...)' : 'TinyMqModule.forRoot()';
      throw new ConfigurationError(`${FEATURE} needs ${missing}. Import it in the root module.`);
    }
    // The icon would open Redis's statistics, and without any the whole page goes blank.
    if (server?.uiConfig) server.uiConfig.hideRedisDetails ??= true;
    // A board that checks its own responses allows no type of ours.
    const type = options?.boardOptions?.validateResponses ? 'bull' : undefined;
    engine.queues.onDeclaration((name, declared) => {
      const adapter = new QueueAdapter(engine, name, type);
      if (declared) board.addQueue(adapter);
      else board.removeQueue(adapter.getName());
    });
  } catch (error) {
    await engine?.close();
    throw error;
  }
}

/** Shows every queue, those declared later included, on the board that `BullBoardModule.forRoot` mounts. */
@Module({
  providers: [
    {
      provide: 'TinyMqBoard',
      useFactory: showQueues,
      inject: [ENGINE, ...BOARD_TOKENS].map((token) => ({ token, optional: true })),
    },
  ],
})
export class TinyMqBoardModule {}
