import { ConfigurationError } from '../common/errors.js';
import { prototypesOf } from '../common/prototypes.js';
import type { QueueOptions } from '../types/queue.js';
import type { SubscribeOptions } from '../types/topic.js';

/** A string, so that the ESM and CommonJS builds see each other's marks. */
const KEY = 'tinymq:handlers';
const FUNCTIONS = 'tinymq:functions';

export type Binding =
  { queue: string; options: QueueOptions } | { patterns: string[]; options: SubscribeOptions };

/** Checks a decorator's arguments. It runs at boot, so that a mistake fails the boot and names the class. */
type Mark = (label: string) => Binding;

/** By method name. */
type Marks = Map<string | symbol, Mark[]>;

/** Marks live on the prototype, not the function, which another decorator may replace with a wrapper. */
export function markHandler(mark: Mark): MethodDecorator {
  return (target, method, descriptor) => {
    const isStatic = typeof target === 'function';
    const prototype = isStatic ? (target.prototype as object) : target;
    const marks = ownMarks(prototype) ?? (new Map() as Marks);
    marks.set(method, [isStatic ? refuseStatic : mark, ...(marks.get(method) ?? [])]);
    Reflect.defineMetadata(KEY, marks, prototype);
    const functions = [descriptor?.value, ...(markedFunctions(prototype, method) ?? [])];
    Reflect.defineMetadata(FUNCTIONS, functions, prototype, method);
  };
}

/** The marks along an object's prototype chain. A method that is decorated again drops its base's marks. */
export function marksOf(object: unknown): Marks {
  const found: Marks = new Map();
  try {
    for (const at of [object, ...prototypesOf(object)]) {
      for (const [method, marks] of ownMarks(at as object) ?? []) {
        if (!found.has(method)) found.set(method, marks);
      }
    }
  } catch {
    // A provider can be anything, such as a number or a revoked proxy, and has no handlers then.
  }
  return found;
}

/** The functions that a handler has been, from the present one down to the one that was marked. */
export function decoratedFunctions(object: object, method: string | symbol): object[] {
  const found: unknown[] = [];
  for (let at: object | null = object, marked; at && !marked; at = Reflect.getPrototypeOf(at)) {
    marked = markedFunctions(at, method);
    found.push(Reflect.getOwnPropertyDescriptor(at, method)?.value, ...(marked ?? []));
  }
  return [...new Set(found)].filter((each) => typeof each === 'function');
}

function markedFunctions(prototype: object, method: string | symbol): unknown[] | undefined {
  return Reflect.getOwnMetadata(FUNCTIONS, prototype, method) as unknown[] | undefined;
}

function refuseStatic(label: string): never {
  throw new ConfigurationError(`${label} is static, so it cannot be a handler. Make it an instance method.`);
}

function ownMarks(prototype: object): Marks | undefined {
  return Reflect.getOwnMetadata(KEY, prototype) as Marks | undefined;
}
