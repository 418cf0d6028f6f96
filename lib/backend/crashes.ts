// What every backend makes of the deaths of the process that are counted against a message.

/** A message interrupted this often is suspected of killing the process. */
const SUSPECT_CRASHES = 2;

/** How long the process must stay up without a suspect before it runs one. A failing boot never gets there. */
export const SUSPECT_DELAY_MS = 1000;

/** With a low `maxCrashes` suspicion starts earlier, so that the last run is still a suspect's. */
export function verdict(crashes: number, maxCrashes: number): 'dead' | 'suspect' | 'free' {
  if (crashes >= maxCrashes) return 'dead';
  return crashes > 0 && crashes >= Math.min(SUSPECT_CRASHES, maxCrashes - 1) ? 'suspect' : 'free';
}
