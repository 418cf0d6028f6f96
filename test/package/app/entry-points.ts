// Only compiled, which checks the declarations of the entry points that the other files do not import.
import type { MqService } from 'nestjs-tiny-mq';

export type { TinyMqBoardModule } from 'nestjs-tiny-mq/bull-board';
export type { createTestKit } from 'nestjs-tiny-mq/testing';

// @ts-expect-error -- the application's payload types reach the installed package
export const wrong = (mq: MqService) => mq.publish('greet', { name: 1 });
