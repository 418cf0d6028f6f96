import { Injectable } from '@nestjs/common';
import { QueueConsumer, type QueueOptions, Subscribe } from '../../lib/index.js';

/** A provider that consumes `a` with the options given, consumes `b`, and subscribes to `t`. */
export function workers(options: QueueOptions = {}) {
  const handled: unknown[] = [];
  @Injectable()
  class Workers {
    @QueueConsumer('a', options)
    @QueueConsumer('b')
    @Subscribe('t')
    run({ data }) {
      handled.push(data);
    }
  }
  return { handled, setup: { providers: [Workers] } };
}
