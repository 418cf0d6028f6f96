import { printable } from '../common/describe.js';
import { parse } from './arguments.js';
import { COMMANDS } from './commands.js';
import { toJson } from './output.js';
import { asGuest } from './storage.js';

type Print = (text: string) => void;

/** Carries out one command line. */
export async function run(argv: string[], print: Print, warn: Print = console.error): Promise<void> {
  const line = parse(argv);
  if (typeof line === 'string') return print(line);
  const { name, args, options } = line;
  const { value, lines, note, failure } = await (name === 'move'
    ? (await import('./move.js')).move(options)
    : asGuest(options, args[0], (engine) => COMMANDS[name](engine, args, options)));
  for (const text of options.json ? toJson(value) : lines) print(printable(text));
  if (note) warn(note);
  if (failure) throw new Error(failure);
}
