export { TinyMqBoardModule } from './tiny-mq-board.module.js';
