// npm run soak [rounds] [messages]: the crash tests of processes.spec.ts at full size.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { flow, killRounds } from './processes.js';

const [rounds = 1000, messages = 10_000_000] = process.argv.slice(2).map(Number);
if (!Number.isInteger(rounds) || rounds < 0 || !(messages > 0) || messages % 20 !== 0) {
  console.error('Usage: npm run soak [rounds] [messages, a multiple of 20]');
  process.exit(2);
}

/** A folder stays behind if its check fails. */
async function inFolder(title, check) {
  const home = mkdtempSync(join(tmpdir(), 'tinymq-soak-'));
  const start = performance.now();
  console.log(`${title}, in ${home}`);
  await check(home);
  console.log(`Passed in ${Math.round((performance.now() - start) / 1000)} s`);
  rmSync(home, { recursive: true });
}

await inFolder(`${rounds} kills under load`, (home) =>
  killRounds(home, rounds, (round, { acknowledged, completed }) => {
    if (round % 100 === 0 || round === rounds)
      console.log(`  ${round}: ${acknowledged} acknowledged, ${completed} completed`);
  }),
);
await inFolder(`${messages} messages`, async (home) => {
  const { early, late, disk } = await flow(home, messages, 80);
  console.log(
    `  Memory: ${early.toFixed(1)} MiB early, ${late.toFixed(1)} MiB late. Log: at most ${disk.toFixed(1)} MiB`,
  );
});
