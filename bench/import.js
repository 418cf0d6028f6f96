// How long the package's import takes beside Nest's. Neither may be loaded before, so support.js is not used.
import { createRequire } from 'node:module';

export async function importTime({ format }) {
  const [load, dir] =
    format === 'ESM' ? [(name) => import(name), 'esm'] : [createRequire(import.meta.url), 'cjs'];
  const ms = async (...names) => {
    const start = performance.now();
    for (const name of names) await load(name);
    return performance.now() - start;
  };
  const nestMs = await ms('@nestjs/common', '@nestjs/core');
  const ownMs = await ms(`../dist/${dir}/index.js`);
  return { nestMs, ownMs, ratio: ownMs / nestMs };
}
