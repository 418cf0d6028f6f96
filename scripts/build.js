// Compiles lib/ and bundles its entry points, because Node takes longer to find a small file than to run it.
// There are two formats: Nest 12 is ESM only, and Nest 11 under Jest can load only CommonJS.
// Rollup leaves the code as TypeScript wrote it, so stack traces keep their names and V8 its constants.
// Checking types is left to `npm run typecheck`, since every start, test run and git install builds.
import { chmodSync, cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, posix, resolve } from 'node:path';
import { rollup } from 'rollup';

const require = createRequire(import.meta.url);
// Importing it would have Node search all its 9 MB for exports first.
const ts = require('typescript');
const manifest = require('../package.json');

/** Modules go by their path in lib/, without an extension. */
const moduleAt = (path) => path.replace(/^(\.\/)?dist\/esm\/|\.js$/g, '');
const ENTRIES = Object.values(manifest.exports).flatMap((to) =>
  to.import ? moduleAt(to.import.default) : [],
);
const COMMAND = moduleAt(manifest.bin[manifest.name]);
const BULL_SCRIPTS = 'backend/redis/script/bullmq';

const isOurs = (specifier) => specifier.startsWith('.');
const locate = (specifier, importer) => moduleAt(posix.join(posix.dirname(importer), specifier));

function write(path, text) {
  mkdirSync(posix.dirname(path), { recursive: true });
  writeFileSync(path, text);
}

const { config } = ts.readConfigFile('tsconfig.build.json', ts.sys.readFile);
const { options } = ts.parseJsonConfigFileContent(config, ts.sys, process.cwd());
const host = ts.createCompilerHost(options);

function checked({ diagnostics }) {
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, host));
}

/** The JavaScript of each module, kept for the second format. */
const compiled = new Map();

function compile(id) {
  if (!compiled.has(id)) {
    const fileName = resolve(`lib/${id}.ts`);
    const compilerOptions = {
      ...options,
      module: ts.ModuleKind.ES2022,
      moduleResolution: ts.ModuleResolutionKind.Bundler,
    };
    const result = ts.transpileModule(readFileSync(fileName, 'utf8'), {
      fileName,
      compilerOptions,
      reportDiagnostics: true,
    });
    checked(result);
    compiled.set(id, result.outputText);
  }
  return compiled.get(id);
}

/**
 * What the main entry point always loads goes in two chunks, since the command needs no Nest.
 * Rollup would cut it up by which other entry points share each piece.
 */
function mainChunks(id, { getModuleInfo }) {
  const reached = new Set(getModuleInfo('index')?.importedIds);
  for (const module of reached) for (const next of getModuleInfo(module).importedIds) reached.add(next);
  if (reached.has(id)) return id.startsWith('nest/') ? 'nest' : 'core';
}

/** Gives back its name to a function that Rollup numbered for a clash. It does so itself for a class. */
function restoreNames(code) {
  const numbered = new Set(code.match(/(?<=^(?:const|let|(?:async )?function\*?) )\w+\$\d+/gm));
  const isFunction = (node) => /Function/.test((node.init ?? node).type);
  const lines = (numbered.size > 0 ? this.parse(code).body : [])
    .flatMap((node) => node.declarations ?? node)
    .filter((node) => numbered.has(node.id?.name) && isFunction(node))
    .map(({ id }) => `\nObject.defineProperty(${id.name}, 'name', { value: '${id.name.split('$')[0]}' });`);
  return code + lines.join('');
}

/** Writes the entry points to `dir`, with chunks for what they share and what they load on demand. */
async function bundle(dir, format, entries) {
  const plugin = {
    name: 'lib',
    resolveId(specifier, importer) {
      if (!importer) return specifier;
      if (!isOurs(specifier)) return false;
      const id = locate(specifier, importer);
      if (!id.endsWith('.cjs')) return id;
      // It is there for its `require`, so it stays a file of its own.
      cpSync(`lib/${id}`, `${dir}/chunks/${basename(id)}`);
      return { id: resolve('chunks', basename(id)), external: 'relative' };
    },
    load: compile,
    // `createRequire`, the only use we have for import.meta, takes a path as well.
    resolveImportMeta: () => (format === 'cjs' ? '__filename' : null),
    renderChunk: restoreNames,
  };
  const build = await rollup({
    input: Object.fromEntries(entries.map((entry) => [entry, entry])),
    plugins: [plugin],
    treeshake: false,
    onwarn(warning) {
      // TypeScript's helpers for decorators look for `this`.
      if (warning.code !== 'THIS_IS_UNDEFINED') console.warn(warning.message);
    },
  });
  await build.write({
    dir,
    format,
    chunkFileNames: 'chunks/[name].js',
    manualChunks: mainChunks,
    onlyExplicitManualChunks: true,
    paths: (id) => (id.endsWith('.cjs') ? `chunks/${basename(id)}` : id),
    generatedCode: { preset: 'es2015', symbols: false },
    minifyInternalExports: false,
    hoistTransitiveImports: false,
    esModule: true,
    interop: 'auto',
    // Jest refuses `import()` in CommonJS.
    dynamicImportInCjs: false,
  });
}

/** Replaces the module that reads BullMQ's scripts with its result, so that no application needs bullmq. */
async function inlineBullScripts() {
  await bundle('dist/esm', 'es', [BULL_SCRIPTS]);
  const values = Object.entries(await import(`../dist/esm/${BULL_SCRIPTS}.js`));
  rmSync('dist/esm', { recursive: true });
  const { version } = require('bullmq/package.json');
  const license = readFileSync(require.resolve('bullmq/LICENSE'), 'utf8');
  const notice = `The Redis backend holds Lua scripts of BullMQ ${version}, under this license:\n\n${license}`;
  write('dist/LICENSE.bullmq', notice);
  // structuredClone throws for a function, which JSON would silently drop.
  const lines = values.map(
    ([name, value]) => `export const ${name} = ${JSON.stringify(structuredClone(value))};\n`,
  );
  compiled.set(BULL_SCRIPTS, `/*! ${notice}*/\n${lines.join('')}`);
}

/** Writes the declarations that the entry points reach. */
function writeTypes() {
  const program = ts.createProgram(
    ENTRIES.map((id) => `lib/${id}.ts`),
    options,
    host,
  );
  const reached = new Set(ENTRIES);
  for (const id of reached) {
    const keep = (_, text) => {
      for (const format of ['esm', 'cjs']) write(`dist/${format}/${id}.d.ts`, text);
      for (const { fileName } of ts.preProcessFile(text).importedFiles) {
        if (isOurs(fileName)) reached.add(locate(fileName, id));
      }
    };
    checked(program.emit(program.getSourceFile(`lib/${id}.ts`), keep, undefined, true));
  }
}

for (const dir of ['dist/esm', 'dist/cjs']) rmSync(dir, { recursive: true, force: true });
await inlineBullScripts();
await bundle('dist/esm', 'es', [...ENTRIES, COMMAND]);
await bundle('dist/cjs', 'cjs', ENTRIES);
write('dist/cjs/package.json', '{ "type": "commonjs" }\n');
chmodSync(`dist/esm/${COMMAND}.js`, 0o755);
writeTypes();
