// Redis runs the whole script at each call, and so would define every function again, which takes longer than most
// operations do. This puts each definition under the condition that the call has an operation which can reach it.

/** A function that starts at the start of a line, and ends with the next `end` that does. */
const DEFINITION = /^(local )?function ([\w.]+)\(.*\n(?:(?: .*)?\n)*?end$/gm;

/** What code may refer to. `a.b` gives `a` and `a.b`, and `a[` stands for every function of the table `a`. */
function namesIn(code: string): string[] {
  const mentions = code.replace(/^ *-- .*|^local \w+$|'\w+'/gm, '').matchAll(/(\w+)(?:\.\w+|\[)?/g);
  return Array.from(mentions, ([whole, first]) => [whole, first]).flat();
}

/** What comes before the code must define `wanted`, a set of operations. What comes after may only call `ops`. */
export function onDemand(code: string): string {
  const uses = new Map<string, string[]>();
  const link = (name: string, names: string[]): unknown =>
    uses.set(name, [...(uses.get(name) ?? []), ...names]);
  for (const [text, , name] of code.matchAll(DEFINITION)) {
    link(name, namesIn(text));
    if (name.includes('.') && !name.startsWith('ops.')) link(name.replace(/\..*/, '['), [name]);
  }
  const reach = (names: string[]): Set<string> => {
    const found = new Set(names);
    for (const name of found) for (const used of uses.get(name) ?? []) found.add(used);
    return found;
  };
  const always = reach(namesIn(code.replace(DEFINITION, '')));
  const ops = [...uses.keys()].filter((name) => name.startsWith('ops.'));
  const reached = ops.map((op) => reach([op]));
  return code.replace(DEFINITION, (text, local: string | undefined, name: string) => {
    if (always.has(name)) return text;
    const wanted = ops.filter((_, i) => reached[i].has(name)).map((op) => op.replace('ops', 'wanted'));
    const definition = `if ${wanted.join(' or ') || 'false'} then ${text.slice(local?.length)} end`;
    return local ? `local ${name} ${definition}` : definition;
  });
}
