import { expect, it } from '@jest/globals';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import * as api from '../../lib/index.js';
import { tempDir } from '../support/app.js';
import { compileSources, run } from '../support/typescript.js';

const pages = [
  'README.md',
  ...readdirSync('docs').flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
];
const read = (path: string) => readFileSync(path, 'utf8');
const found = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]);

// That page's recipes, and the examples that begin with a file name, need other packages.
// test/observability compiles and runs them.
const examples = pages
  .filter((page) => page !== 'docs/observability.md')
  .flatMap((page) =>
    found(read(page), /^```ts\n([^]*?)^```$/gm).map((code, i) => [`${basename(page, '.md')}-${i}.ts`, code]),
  )
  .filter(([, code]) => !/^\/\/ \S+\.ts\n/.test(code));

it("compiles every example, and runs the README's and the test kit's", async () => {
  // Typed names hold for a whole program, so such an example is compiled alone.
  const alone = examples.filter(([, code]) => code.includes('declare module'));
  for (const example of alone) await compileSources(Object.fromEntries([example]));
  const dir = await compileSources(
    Object.fromEntries(examples.filter((example) => !alone.includes(example))),
  );

  const cwd = tempDir();
  const { stdout } = await run(process.execPath, [join(dir, 'README-0.js')], { cwd });
  expect(stdout).toContain('Sent to ada@example.com');
  expect(readdirSync(cwd)).toEqual(['.tinymq']);
  await run(process.execPath, ['-e', "import('./guide-3.js').then((m) => m.testReminder())"], { cwd: dir });
}, 180_000);

it('links only to pages and headings that exist, and lists every page in the README', () => {
  const slug = (heading: string) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const broken = pages.flatMap((page) =>
    found(read(page), /\]\((?!https?:)([^)]+)\)/g).filter((link) => {
      const [file, anchor] = link.split('#');
      const path = file ? join(dirname(page), file) : page;
      return (
        !existsSync(path) ||
        (anchor &&
          !found(read(path), /^#+ (.*)$/gm)
            .map(slug)
            .includes(anchor))
      );
    }),
  );
  expect(broken).toEqual([]);
  expect(pages.slice(1).filter((page) => !read('README.md').includes(`](${page})`))).toEqual([]);
});

it('documents every error by its code', () => {
  const rows = Object.values(api)
    .filter((value) => value.prototype instanceof api.TinyMqError)
    .map((type) => `${new (type as typeof api.RetryLater)(1).code} ${type.name}`);
  const documented = [...read('docs/errors.md').matchAll(/^\| `(\w+)` +\| `(\w+)`/gm)];
  expect(documented.map(([, code, name]) => `${code} ${name}`)).toEqual(rows.sort());
});

it('names only source files that exist', () => {
  const files = ['lib', 'test/conformance'].flatMap((dir) =>
    readdirSync(dir, { recursive: true }).map((path) => `/${dir}/${path}`.replaceAll('\\', '/')),
  );
  const named = found(read('docs/architecture.md'), /`([\w./-]+\.ts)`/g);
  expect(named.filter((name) => !files.some((file) => file.endsWith(`/${name}`)))).toEqual([]);
});
