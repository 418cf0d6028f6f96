import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { cleanUp, tempDir, until } from '../support/app.js';

const main = fileURLToPath(new URL('../../dist/sample/main.js', import.meta.url));

/** Runs the built sample on a free port, with its data folder in `cwd`. */
export async function startSample(env: Record<string, string> = {}, cwd = tempDir()) {
  const child = spawn(process.execPath, [main], {
    cwd,
    env: {
      ...process.env,
      NO_COLOR: '1',
      PORT: '0',
      REDIS_URL: '',
      LOOKUP_DELAY_MS: '0',
      QUOTA_MS: '0',
      ...env,
    },
  });
  const closed = once(child, 'close');
  const stop = (signal: NodeJS.Signals) => (child.kill(signal), closed);
  cleanUp(() => stop('SIGKILL'));

  let output = '';
  child.stderr.on('data', (text) => (output += text));
  const url = await new Promise<string>((resolve, reject) => {
    child.stdout.on('data', (text) => {
      const printed = /Open (http:\S+) /.exec((output += text));
      if (printed) resolve(printed[1]);
    });
    closed.then(() => reject(new Error(`The sample ended:\n${output}`)));
  });
  const status = async (word: string) => {
    const response = await fetch(`${url}/words/${encodeURIComponent(word)}`);
    await response.arrayBuffer();
    return response.status;
  };
  return {
    url,
    cwd,
    stop,
    /** Starts it again after `stop`, on the same port and data. */
    restart: (changes: Record<string, string> = {}) =>
      startSample({ ...env, PORT: new URL(url).port, ...changes }, cwd),
    status,
    output: () => output,
    logged: (...lines: string[]) => until(() => lines.every((line) => output.includes(line))),
  };
}
