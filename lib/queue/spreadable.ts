/** The names of the getters that a copy of a message must have. */
export const LAZY = Symbol('lazy');

interface Lazy {
  readonly [LAZY]: readonly string[];
}

const NOT_DATA = { value: (): undefined => undefined, configurable: true };

/** Turns the getters into fields, which JSON and payloads leave out. */
function filled(message: Lazy): Lazy {
  for (const name of message[LAZY]) {
    if (Object.hasOwn(message, name)) continue;
    const value = Object.defineProperty(Reflect.get(message, name) as object, 'toJSON', NOT_DATA);
    Object.defineProperty(message, name, { value, enumerable: true, configurable: true });
  }
  return message;
}

const traps: ProxyHandler<Lazy> = {
  // Without it, a getter would get the proxy as `this`, which has no private fields.
  get: (message, name) => message[name as keyof Lazy],
  ownKeys: (message) => Reflect.ownKeys(filled(message)),
  // A clone that is made on the class's prototype could not be given what are getters there.
  getPrototypeOf: (message) =>
    Object.isExtensible(message) ? Object.prototype : Reflect.getPrototypeOf(message),
  preventExtensions: (message) => Reflect.preventExtensions(filled(message)),
};

/**
 * Lets `{ ...message }` copy what the class makes only on first use. A signal for every message would cost
 * several times the rest of an attempt, and a getter on each instance about twice what this proxy does.
 */
export function spreadable<Message extends Lazy>(message: Message): Message {
  return new Proxy<Message>(message, traps);
}
