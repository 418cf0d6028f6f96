// When a zone's clocks show a given time. cron-parser can work in a zone, but near a change of the clocks its
// answer depends on when it is asked, so a restart would repeat a run or lose one.

const DAY_MS = 86_400_000;

/** Times as a wall clock shows them, each written as if that clock were in UTC. */
export interface WallTimes {
  /** The first after `wall`. */
  next(wall: number): number;
  /** Such times keep their pace through a change: a repeated hour has them again, and a skipped one has none. */
  readonly everyHour: boolean;
}

/** How many ms a zone's clocks are ahead of UTC at an epoch time. */
type OffsetAt = (time: number) => number;

/**
 * The first epoch time after `after` at which one of `times` is due. One that the clocks show twice is due the
 * first time. One that they skip is due when it would have been without the change.
 */
export function nextInZone(times: WallTimes, offsetAt: OffsetAt, after: number): number {
  const nextWith = (offset: number, from: number): number => times.next(from + offset) - offset;
  const [old, coming] = [offsetAt(after - DAY_MS), offsetAt(after + DAY_MS)];
  let time = nextWith(old, after);
  if (old !== coming) {
    const change = findChange(offsetAt, after - DAY_MS, after + DAY_MS);
    const jump = times.everyHour ? 0 : coming - old;
    const [oldEnds, comingBegins] = [change + Math.max(jump, 0), change + Math.max(-jump, 0)];
    time = Math.min(time < oldEnds ? time : Infinity, nextWith(coming, Math.max(after, comingBegins - 1)));
  }
  // Further ahead the offset may be another, so look again from close by.
  return time <= after + DAY_MS ? time : nextInZone(times, offsetAt, time - DAY_MS / 2);
}

/** The first time that has the offset of `late`. No zone changes twice in two days. */
function findChange(offsetAt: OffsetAt, early: number, late: number): number {
  const coming = offsetAt(late);
  while (late - early > 1) {
    const middle = Math.floor((early + late) / 2);
    if (offsetAt(middle) === coming) late = middle;
    else early = middle;
  }
  return late;
}
