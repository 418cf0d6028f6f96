// Strips types for Jest. esbuild is far quicker than the compiler, but writes no metadata for decorators,
// which Nest injects by. So the compiler takes the few files that have one.
import { transform } from 'esbuild';
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';

const DECORATOR = /(^|[\s(])@([A-Z]|\w+\()/;

const read = (path) => readFileSync(new URL(path, import.meta.url), 'utf8');
const tsconfig = read('../tsconfig.json');
const settings = createHash('sha1').update(tsconfig + read('../package-lock.json') + read(import.meta.url));

async function withCompiler(source, fileName) {
  const { default: ts } = await import('typescript');
  const { config } = ts.parseConfigFileTextToJson('tsconfig.json', tsconfig);
  const compilerOptions = {
    ...config.compilerOptions,
    module: 'ESNext',
    rootDir: undefined,
    sourceMap: true,
  };
  const { outputText, sourceMapText } = ts.transpileModule(source, { fileName, compilerOptions });
  return { code: outputText, map: sourceMapText };
}

const withEsbuild = (source, sourcefile) =>
  transform(source, { loader: 'ts', target: 'es2022', tsconfigRaw: tsconfig, sourcefile, sourcemap: true });

export default {
  getCacheKey: (source, path) => settings.copy().update(path).update(source).digest('hex'),
  processAsync: (source, path) => (DECORATOR.test(source) ? withCompiler : withEsbuild)(source, path),
};
