/** The prototypes of any value, nearest first. Each comes once, though a proxy can make the chain a circle. */
export function prototypesOf(value: unknown): object[] {
  const chain = new Set<object>();
  let at = Object(value) === value ? Reflect.getPrototypeOf(value as object) : null;
  for (; at && !chain.has(at); at = Reflect.getPrototypeOf(at)) chain.add(at);
  return [...chain];
}
