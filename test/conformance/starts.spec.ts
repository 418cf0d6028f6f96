import { expect, it } from '@jest/globals';
import { Phase } from '../../lib/backend/backend.js';
import { gate, range, until } from '../support/app.js';
import { eachBackend } from '../support/backends.js';
import { items } from '../support/messages.js';
import { skippableUptime } from '../support/uptime.js';

eachBackend('starting handlers that compute', ({ boot }) => {
  /** A handler that computes for 10 ms, and then waits to be released. */
  function computing(onStart = () => {}) {
    const skip = skippableUptime();
    const release = gate();
    const seen = { started: [] as unknown[], mostInOneTurn: 0 };
    let inTurn = 0;
    const handler = ({ data }) => {
      if (inTurn++ === 0) setImmediate(() => (inTurn = 0));
      seen.mostInOneTurn = Math.max(seen.mostInOneTurn, inTurn);
      seen.started.push(data);
      skip(10);
      onStart();
      return release.opened;
    };
    return { handler, seen, release: release.open };
  }

  it.each(['one queue', 'many queues', 'a live subscriber'])('lets the event loop turn: %s', async (kind) => {
    const { mq, topics } = await boot({ autoStart: kind === 'a live subscriber' });
    const { handler, seen, release } = computing();
    if (kind === 'a live subscriber') topics.subscribe('t', handler, { concurrency: 20 });
    const publishes = range(20).map((i) => {
      if (kind === 'a live subscriber') return topics.publish('t', i);
      const queue = kind === 'one queue' ? 'q0' : `q${i}`;
      if (queue === `q${i}`) mq.consume(queue, handler, 20);
      return mq.publish(queue, i);
    });
    await Promise.all(publishes);
    await mq.start();
    await until(() => seen.started.length === 20);
    release();
    expect(seen.mostInOneTurn).toBeLessThanOrEqual(2);
    if (kind !== 'many queues') expect(seen.started).toEqual(range(20));
  });

  it.each(['pause', 'stop', 'close'])('puts back what a %s overtakes', async (how) => {
    const { mq, app, phase } = await boot({ shutdown: { drainMs: 0, graceMs: 60_000 } });
    let stopping: Promise<unknown> | undefined;
    const stop = { pause: () => mq.pause('q'), stop: () => consumer.stop(), close: () => app.close() }[how]!;
    const { handler, seen, release } = computing(() => void (stopping ??= stop()));
    const consumer = mq.consume('q', handler, 200);
    await mq.publishMany('q', items(200));
    await until(async () => stopping && (await mq.stats('q')).running === seen.started.length);
    expect(seen.started.length).toBeLessThan(200);
    expect([(await mq.stats('q')).ready, phase() >= Phase.Draining]).toEqual([
      200 - seen.started.length,
      how === 'close',
    ]);
    release();
    await stopping;
  });

  it('counts those that wait for their turn against the rate limit', async () => {
    const { mq } = await boot({ shutdown: { drainMs: 0 } });
    const { handler, seen, release } = computing(() => void mq.publish('q', 0));
    mq.consume('q', handler, { concurrency: 20, rateLimit: { max: 5, perMs: 60_000 } });
    release();
    await mq.publishMany('q', items(10));
    await mq.idle();
    expect(seen.started).toHaveLength(5);
  });
});
