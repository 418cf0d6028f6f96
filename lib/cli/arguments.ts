import { parseArgs } from 'node:util';
import { show } from '../common/describe.js';
import { VERSION } from '../common/version.js';
import { STATES } from '../queue/admin.js';

/** What each command takes, and what it does. */
const COMMANDS = {
  status: ['', 'The queues and their schedules'],
  list: ['<queue> <state>', 'Messages that are ready, delayed, running, dead or completed'],
  show: ['<queue> <id>', 'One message, with its error and the causes'],
  publish: ['<queue> <json>', 'Publishes a message, or with - one for each line of standard input'],
  retry: ['<queue> [id]', 'Gives one dead message, or all, a fresh set of attempts'],
  promote: ['<queue> [id]', 'Makes one delayed message, or all, ready now'],
  remove: ['<queue> <id>', 'Removes a message, and aborts it if it is running'],
  pause: ['<queue>', 'Starts no more messages'],
  resume: ['<queue>', 'Ends a pause, and the hold of a RetryLater'],
  purge: ['<queue> --yes', 'Removes every ready and delayed message'],
  'remove-dead': ['<queue> --yes', 'Removes every dead message'],
  'remove-queue': ['<queue> --yes', 'Removes the queue, with all its messages and schedules'],
  move: ['--to <redis url>', "Moves a stopped application's whole folder to Redis"],
};
const NAMES = Object.keys(COMMANDS) as CommandName[];
const syntaxOf = (name: CommandName): string => `${name} ${COMMANDS[name][0]}`.trimEnd();

const USAGE = `Usage: nestjs-tiny-mq <command> [options]

Commands:
${NAMES.map((name) => `  ${syntaxOf(name).padEnd(28)}${COMMANDS[name][1]}`).join('\n')}

Options:
  --dir <path>                The data folder (default .tinymq)
  --redis <url>               Use Redis instead of a folder
  --prefix <name>             The prefix on Redis (default tinymq)
  --group <name>              For status, pause, resume and purge: only this group
  --limit <n>                 For list: the most messages to show (default 100)
  --offset <n>                For list: how many to skip
  --json                      Print the result as JSON
  -v, --version               Print the version
  -h, --help                  Print this text

Put -- before an argument that begins with a dash.`;

const OPTIONS = {
  dir: { type: 'string' },
  redis: { type: 'string' },
  prefix: { type: 'string' },
  to: { type: 'string' },
  group: { type: 'string' },
  limit: { type: 'string' },
  offset: { type: 'string' },
  yes: { type: 'boolean' },
  json: { type: 'boolean' },
  version: { type: 'boolean', short: 'v' },
  help: { type: 'boolean', short: 'h' },
} as const;

const ONLY_FOR: Record<string, CommandName[]> = {
  group: ['status', 'pause', 'resume', 'purge'],
  limit: ['list'],
  offset: ['list'],
  yes: NAMES.filter((name) => syntaxOf(name).endsWith('--yes')),
  to: ['move'],
};

export type CommandName = keyof typeof COMMANDS;
export type Options = {
  [Name in keyof typeof OPTIONS]?: (typeof OPTIONS)[Name]['type'] extends 'string' ? string : boolean;
};

export class UsageError extends Error {}

function demand(condition: unknown, message: string): asserts condition {
  if (!condition) throw new UsageError(message);
}

function split(args: string[]): { values: Options; positionals: string[] } {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

/** Gives the text to print if help or the version is asked for. */
export function parse(argv: string[]): { name: CommandName; args: string[]; options: Options } | string {
  const { values: options, positionals } = split(argv);
  const [given, ...args] = positionals;
  if (options.help || given === 'help') return USAGE;
  if (options.version) return VERSION;
  const name = given as CommandName;
  const problem = given === undefined ? 'Give a command' : `There is no command ${show(given)}`;
  demand(NAMES.includes(name), `${problem}. The commands are ${NAMES.join(', ')}.`);
  const [takes, does] = COMMANDS[name];
  const wanted = takes.split('--')[0].split(' ').filter(Boolean);
  demand(
    args.length >= wanted.filter((word) => word.startsWith('<')).length && args.length <= wanted.length,
    `The command is: nestjs-tiny-mq ${syntaxOf(name)}`,
  );
  for (const [option, value] of Object.entries(options)) demand(value !== '', `--${option} needs a value.`);
  for (const [option, commands] of Object.entries(ONLY_FOR)) {
    demand(
      !(option in options) || commands.includes(name),
      `--${option} is only for ${commands.join(', ')}.`,
    );
  }
  for (const option of ['limit', 'offset'] as const) {
    demand(/^\d{1,15}$/.test(options[option] ?? '0'), `--${option} must be a whole number, 0 or more.`);
  }
  demand(
    name !== 'list' || STATES.some((state) => state === args[1]),
    `The state must be one of ${STATES.join(', ')}.`,
  );
  demand(!ONLY_FOR.yes.includes(name) || options.yes, `${name} ${does.toLowerCase()}. Add --yes to go on.`);
  demand(name !== 'move' || (options.to && !options.redis), 'move goes from --dir to --to <redis url>.');
  demand(!options.dir || !options.redis, 'Give --dir or --redis, not both.');
  demand(!options.prefix || options.redis || options.to, '--prefix goes with --redis or --to.');
  return { name, args, options };
}
