// Holds docs/reference.md against the public types and their comments.
import { expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import ts from 'typescript';

/** The types that each section's table lists. */
const OPTIONS = {
  'Module options': ['TinyMqOptions'],
  'Backend options': ['FileBackendOptions', 'MemoryBackendOptions', 'RedisBackendOptions'],
  'Queue options': ['QueueOptions'],
  'Publish options': ['PublishOptions', 'TopicPublishOptions'],
  'Subscription options': ['LiveSubscribeOptions', 'BufferOptions'],
  'Test kit options': ['TestKitOptions'],
};
const METHODS = ['TinyMqModule', 'MqService', 'PubSubService', 'PersistentSetService', 'TestKit'];
/** Their members have no rows, and are named in a row of that section. */
const NAMED = {
  TinyMqModule: ['TinyMqAsyncOptions', 'TinyMqFeatureOptions'],
  'Queue options': ['BackoffOptions', 'RateLimit', 'ScheduleOptions'],
  MqService: ['PageOptions', 'GroupOptions', 'Consumer', 'QueueStats'],
  PubSubService: ['Subscription'],
};

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.values(exports).flatMap(
  (entry) => entry.import?.default.replace('./dist/esm', 'lib').replace(/js$/, 'ts') ?? [],
);
const config = ts.parseJsonConfigFileContent(
  ts.readConfigFile('tsconfig.json', ts.sys.readFile).config,
  ts.sys,
  '.',
);
const program = ts.createProgram(entryPoints, config.options);
const checker = program.getTypeChecker();
const exported = new Map(
  entryPoints
    .flatMap((path) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)!)!))
    .map((symbol) => [
      symbol.name,
      symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol,
    ]),
);

function membersOf(type: ts.Type) {
  return type.getProperties().filter(({ name, valueDeclaration }) => {
    const hidden =
      !valueDeclaration ||
      ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.NonPublicAccessibilityModifier;
    return !hidden && /^[a-z]/i.test(name);
  });
}

function members(name: string) {
  const symbol = exported.get(name)!;
  const statics = symbol.flags & ts.SymbolFlags.Class ? membersOf(checker.getTypeOfSymbol(symbol)) : [];
  return [...statics, ...membersOf(checker.getDeclaredTypeOfSymbol(symbol))];
}

/** Each option with the words after "Default" in its comment. An object of optional fields gives one for each. */
function optionsOf(symbols: ts.Symbol[], prefix = ''): [string, string][] {
  return symbols.flatMap((symbol) => {
    const type = checker.getTypeOfSymbol(symbol).getNonNullableType();
    const fields = (type.isUnion() ? type.types : [type]).flatMap(membersOf);
    const listedElsewhere = type.symbol === exported.get('QueueOptions');
    if (
      fields.length > 0 &&
      !listedElsewhere &&
      fields.every(({ flags }) => flags & ts.SymbolFlags.Optional)
    ) {
      return optionsOf(fields, `${symbol.name}.`);
    }
    const comment = ts.displayPartsToString(symbol.getDocumentationComment(checker));
    return [[prefix + symbol.name, /Default:? ([^]*)/.exec(comment)?.[1] ?? '']];
  });
}

/** The most arguments that any form takes, and the fewest. */
function arity(symbol: ts.Symbol) {
  const forms = checker
    .getTypeOfSymbol(symbol)
    .getCallSignatures()
    .map((form) => form.getDeclaration().parameters);
  if (forms.length === 0) return symbol.name;
  const required = forms.map(
    (list) => list.filter((one) => !checker.isOptionalParameter(one) && !one.dotDotDotToken).length,
  );
  return `${symbol.name}: ${Math.min(...required)} to ${Math.max(...forms.map((list) => list.length))}`;
}

const sections = new Map(
  readFileSync('docs/reference.md', 'utf8')
    .split(/^## /m)
    .slice(1)
    .map((text) => [text.split('\n')[0], text]),
);

/** Each name in a first column, with its row's next cell. The name must be a link. */
function rows(section: string) {
  const lines = sections
    .get(section)!
    .split('\n')
    .filter((line) => line.startsWith('|'))
    .slice(2);
  return lines.flatMap((line) => {
    const [, first, second] = line.split('|').map((cell) => cell.trim());
    expect(first).toMatch(/^\[`.*`\]\([^)]+\)$/);
    return [...first.matchAll(/`(.*?)`/g)].map(([, name]) => [name, second]);
  });
}

function documentedArity([call]: string[]) {
  const [, name, list] = /^(\w+)(?:\((.*)\))?$/.exec(call)!;
  if (list === undefined) return name;
  const parameters = list ? list.split(', ') : [];
  return `${name}: ${parameters.filter((one) => /^\w+$/.test(one)).length} to ${parameters.length}`;
}

it.each(Object.entries(OPTIONS))('lists the %s, each with its default', (section, types) => {
  const actual = new Map(types.flatMap((name) => optionsOf(members(name))));
  const documented = rows(section);
  expect(documented.map(([name]) => name).sort()).toEqual([...actual.keys()].sort());

  const words = (text: string) => text.match(/[\w.]*\w/g) ?? [];
  const wrong = documented.filter(([name, cell]) => {
    const stated = words(actual.get(name)!);
    return `${words(cell)}` !== `${stated.slice(0, words(cell).length || 1)}`;
  });
  expect(wrong.map(([name, cell]) => `${name}: "${cell}", but "${actual.get(name)}"`)).toEqual([]);
});

it.each(METHODS)('lists the methods of %s, with their arguments', (name) => {
  expect(rows(name).map(documentedArity).sort()).toEqual(members(name).map(arity).sort());
});

it.each(Object.entries(NAMED))('names what the rows of %s take and give', (section, types) => {
  const code = sections.get(section)!.match(/`.*?`/g)!.join(' ').split(/\W+/);
  expect(
    types
      .flatMap(members)
      .map(({ name }) => name)
      .filter((name) => !code.includes(name)),
  ).toEqual([]);
});

it('leaves out no function, class or type of options that the package exports', () => {
  const errors = readFileSync('docs/errors.md', 'utf8');
  const classes = [...METHODS, 'PersistentSet'];
  const values = [...exported.values()].filter(
    ({ name, flags }) =>
      flags & ts.SymbolFlags.Value && !classes.includes(name) && !errors.includes(`\`${name}\``),
  );
  expect(rows('Functions and decorators').map(documentedArity).sort()).toEqual(values.map(arity).sort());

  // The last two only combine the others.
  const covered = [
    ...Object.values(OPTIONS),
    ...Object.values(NAMED),
    'DurableSubscribeOptions',
    'SubscribeOptions',
  ].flat();
  expect([...exported.keys()].filter((name) => name.endsWith('Options') && !covered.includes(name))).toEqual(
    [],
  );
});
