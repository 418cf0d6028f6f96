// npm run soak [part [arguments]]: the long runs. Without a name, every part runs at full size.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { flow, killRounds } from './processes.js';

const JEST = [
  '--experimental-vm-modules',
  '--disable-warning=ExperimentalWarning',
  'node_modules/jest/bin/jest.js',
];
const PARTS = {
  install: {
    title: 'Installing the tarball, from a git URL, and with npm and pnpm beside older peers',
    run: () => jest('package/*'),
  },
  recipes: { title: "The manual's examples that need other packages", run: recipes },
  disk: {
    title: 'Every fault of the simulated disk, damage at every byte, and more random histories',
    run: sweepDisk,
  },
  volume: {
    title: 'A huge set file, a million messages on the board, and a log that must stay small',
    run: () => jest('*/volume'),
  },
  kills: { title: 'Kills under load', usage: '[rounds]', run: kill },
  redis: {
    title: 'Cuts, refusals, failovers and kills on Redis',
    usage: '[seed [faults]]',
    run: disturbRedis,
  },
  agree: {
    title: 'Random calls on the memory backend and on Redis',
    usage: '[seed [sequences]]',
    run: compareBackends,
  },
  flow: { title: 'Messages passing through', usage: '[messages, a multiple of 20]', run: passMessages },
  keys: {
    title: 'Keys held by dedupeMs passing through',
    usage: '[messages, a multiple of 20]',
    run: (count) => passMessages(count, true),
  },
};

function recipes() {
  node(['scripts/install.js', 'test/observability']);
  jest('observability/*');
}

function sweepDisk() {
  node([...JEST, 'test/crash/simulated-disk', 'test/crash/set-log', 'test/crash/damage'], { SWEEP: 'all' });
  node([...JEST, 'test/crash/model', 'test/crash/progress'], { MODEL_RUNS: '150' });
}

function disturbRedis(seed = '1', faults = '60') {
  const env = { SEED: `${multipleOf(1, seed)}`, FAULTS: `${multipleOf(1, faults)}` };
  jest('redis/*', env);
}

function compareBackends(seed = '1', runs = '4000') {
  node([...JEST, 'test/differential'], { SEED: `${multipleOf(1, seed)}`, RUNS: `${multipleOf(1, runs)}` });
}

async function kill(argument = '1000') {
  const rounds = multipleOf(1, argument);
  await inFolder((home) =>
    killRounds(home, rounds, (round, { acknowledged, completed }) => {
      if (round % 100 === 0 || round === rounds)
        console.log(`  ${round}: ${acknowledged} acknowledged, ${completed} completed`);
    }),
  );
}

async function passMessages(argument = '10000000', keysHeld = false) {
  const messages = multipleOf(20, argument);
  const { early, late, disk } = await inFolder((home) => flow(home, messages, 80, keysHeld));
  console.log(
    `  Memory: ${early.toFixed(1)} MiB early, ${late.toFixed(1)} MiB late. Log: at most ${disk.toFixed(1)} MiB`,
  );
}

function jest(files, env) {
  node([...JEST, '--selectProjects=nest12', `--testMatch=**/test/${files}.soak.ts`], env);
}

function node(args, env) {
  execFileSync(process.execPath, args, { stdio: 'inherit', env: { ...process.env, ...env } });
}

/** The folder stays behind if the check fails. */
async function inFolder(check) {
  const home = mkdtempSync(join(tmpdir(), 'tinymq-soak-'));
  console.log(`  In ${home}`);
  const result = await check(home);
  rmSync(home, { recursive: true });
  return result;
}

function multipleOf(step, argument) {
  const count = Number(argument);
  return count > 0 && count % step === 0 ? count : exitWithUsage();
}

function exitWithUsage() {
  const forms = Object.entries(PARTS).map(([name, { usage = '' }]) => `  npm run soak ${name} ${usage}`);
  console.error(['Usage:', '  npm run soak', ...forms].join('\n'));
  process.exit(2);
}

const [name, ...args] = process.argv.slice(2);
if (name !== undefined && !Object.hasOwn(PARTS, name)) exitWithUsage();
for (const { title, run } of name ? [PARTS[name]] : Object.values(PARTS)) {
  const start = performance.now();
  console.log(title);
  await run(...args);
  console.log(`Passed in ${Math.round((performance.now() - start) / 1000)} s`);
}
