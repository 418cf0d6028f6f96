import { expect, it } from '@jest/globals';
import { tempDir } from '../support/app.js';
import { run } from '../support/typescript.js';

async function play(scene: string) {
  const args = ['test/support/commonjs-app.cjs', scene, tempDir()];
  return (await run(process.execPath, args, { timeout: 20_000 })).stdout;
}

it("handles messages and closes under node:test's mock timers", async () => {
  expect(await play('mockTimers')).toBe('[1,2,3]\n');
});

it.each(['throwingSubscriber', 'throwingSynchronously'])(
  'goes on when a subscriber to the events throws, which is an uncaught exception: %s',
  async (scene) => {
    const completed = ['completed', 'completed', 'completed'];
    expect(JSON.parse(await play(scene))).toEqual({
      handled: [1, 2, 3],
      heard: completed,
      uncaught: completed,
    });
  },
);
