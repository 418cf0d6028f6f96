import { type QueueOptions } from '../../lib/index.js';
import { cleanUp } from './app.js';
import { openRig, quiet, START } from './rig.js';
import { SimDisk } from './sim-disk.js';

/** An engine with the queue `q` on the file backend, over a disk and a clock that the test controls. */
export async function openQueue(disk = new SimDisk(), now = START, options: QueueOptions = {}) {
  const rig = await openRig({ disk, now, queues: { q: options }, segmentBytes: 1e7 });
  cleanUp(() => rig.engine.close());
  await rig.engine.booted();
  const advance = async (ms: number) => {
    const end = rig.clock.now() + ms;
    do await quiet(disk);
    while (rig.clock.step(end));
  };
  const nextAt = () => rig.mq.idle().then(async () => (await rig.mq.schedules('q'))[0].nextAt);
  return { ...rig, disk, advance, nextAt };
}
