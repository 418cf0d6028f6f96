import type { BullBoardInstance } from '@bull-board/nestjs';
// The package's index also loads Nest with require(), which Jest refuses for Nest 12.
import { BULL_BOARD_INSTANCE } from '@bull-board/nestjs/dist/bull-board.constants.js';
import { Module } from '@nestjs/common';
import { ConfigurationError } from '../common/errors.js';
import type { Engine } from '../engine/engine.js';
import { ENGINE } from '../nest/tokens.js';
import { QueueAdapter } from './queue-adapter.js';

async function showQueues(engine?: Engine, board?: BullBoardInstance): Promise<void> {
  if (!engine || !board) {
    await engine?.close();
    const missing = engine ? 'BullBoardModule.forRoot(...)' : 'TinyMqModule.forRoot()';
    throw new ConfigurationError(`TinyMqBoardModule needs ${missing}. Import it in the root module.`);
  }
  engine.queues.watch((name) => board.addQueue(new QueueAdapter(engine.queues, name)));
}

/** Shows every queue, those declared later included, on the board that `BullBoardModule.forRoot` mounts. */
@Module({
  providers: [
    {
      provide: 'TinyMqBoard',
      useFactory: showQueues,
      inject: [
        { token: ENGINE, optional: true },
        { token: BULL_BOARD_INSTANCE, optional: true },
      ],
    },
  ],
})
export class TinyMqBoardModule {}
