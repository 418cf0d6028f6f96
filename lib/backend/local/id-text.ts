const LAST_DIGITS = Array.from({ length: 1000 }, (_, n) => `${n}`.padStart(3, '0'));

/**
 * A message's id as users see it. Converting each number would fill V8's cache of such strings with
 * young objects that every minor collection must copy, which costs a third of the whole hot path.
 */
export function idText(id: number): string {
  return id < 1000 ? `${id}` : `${Math.floor(id / 1000)}${LAST_DIGITS[id % 1000]}`;
}
