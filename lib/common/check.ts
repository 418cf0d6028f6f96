import { show } from './describe.js';
import { InvalidOptionError } from './errors.js';

/** Throws `InvalidOptionError` unless the value is allowed. `path` names the option in the error. */
export type Rule = (value: unknown, path: string) => void;
export type Rules<T> = Record<keyof T, Rule>;

const MAX_NAME_LENGTH = 200;

export function refuse(path: string, value: unknown, allowed: string): never {
  throw new InvalidOptionError(`${path} is ${show(value)}; it must be ${allowed}.`);
}

export function rule(allowed: string, test: (value: unknown) => boolean): Rule {
  return (value, path) => {
    if (!test(value)) refuse(path, value, allowed);
  };
}

export function numberRule(allowed: string, test: (value: number) => boolean): Rule {
  return rule(allowed, (value) => typeof value === 'number' && test(value));
}

export function oneOf(...choices: string[]): Rule {
  return rule(`one of ${choices.map(show).join(', ')}`, (value) => choices.includes(value as string));
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export const anything: Rule = () => {};
export const boolean = rule('true or false', (value) => typeof value === 'boolean');
export const text = rule('non-empty text', (value) => typeof value === 'string' && value !== '');
export const callable = rule('a function', (value) => typeof value === 'function');
export const count = numberRule('a whole number, 1 or more', (n) => Number.isSafeInteger(n) && n >= 1);
export const countOrInfinity = numberRule(
  'a whole number, 1 or more, or Infinity',
  (n) => n === Infinity || (Number.isSafeInteger(n) && n >= 1),
);
export const wholeNumber = numberRule('a whole number, 0 or more', (n) => n >= 0 && n === Math.floor(n));
export const duration = numberRule('milliseconds, 0 or more', (n) => n >= 0 && n < Infinity);
export const positiveDuration = numberRule('milliseconds, more than 0', (n) => n > 0 && n < Infinity);
export const durationOrInfinity = numberRule('milliseconds, 0 or more, or Infinity', (n) => n >= 0);

/** The name of a queue, topic, set or schedule. */
export const name = rule(`non-empty text of up to ${MAX_NAME_LENGTH} characters`, (value) => {
  if (typeof value !== 'string' || value === '' || value.length > 2 * MAX_NAME_LENGTH) return false;
  return value.length <= MAX_NAME_LENGTH || [...value].length <= MAX_NAME_LENGTH;
});

export function listOf(item: Rule): Rule {
  return (value, path) => {
    if (!Array.isArray(value)) refuse(path, value, 'an array');
    for (let i = 0; i < value.length; i++) item(value[i], `${path}[${i}]`);
  };
}

/** An object of values by name. */
export function byName(what: string, item: Rule): Rule {
  return (value, path) => {
    if (!isRecord(value)) refuse(path, value, `an object of ${what} by name`);
    for (const [key, each] of Object.entries(value)) {
      name(key, `A name in ${path}`);
      item(each, `${path}[${show(key)}]`);
    }
  };
}

/** An object with no keys but those of `rules`. A key set to `undefined` counts as left out. */
export function shape<T>(rules: Rules<T>, required: (keyof T & string)[] = []): Rule {
  const known = new Map<string, Rule>(Object.entries(rules));
  return (value, path) => {
    if (!isRecord(value)) refuse(path, value, 'an object');
    for (const key of Object.keys(value)) {
      const check = known.get(key);
      if (!check) {
        const allowed = [...known.keys()].join(', ');
        throw new InvalidOptionError(`${path} has the unknown key ${show(key)}; allowed are ${allowed}.`);
      }
      if (value[key] !== undefined) check(value[key], `${path}.${key}`);
    }
    for (const key of required) {
      if (value[key] === undefined) rules[key](undefined, `${path}.${key}`);
    }
  };
}

/** Later layers win, except where they hold `undefined`. */
export function merge<T extends object>(defaults: T, ...layers: (Partial<T> | undefined)[]): T {
  const given = layers.flatMap((layer) => Object.entries(layer ?? {}));
  return { ...defaults, ...Object.fromEntries(given.filter(([, value]) => value !== undefined)) };
}
