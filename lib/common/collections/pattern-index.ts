/** The cache is measured in references to values. A topic and its entry weigh as much as about twenty. */
const MAX_CACHE_WEIGHT = 200_000;
const TOPIC_WEIGHT = 20;

class Node<T> {
  readonly children = new Map<string, Node<T>>();
  readonly values = new Set<T>();
}

/**
 * Finds the values whose patterns match a topic. Segments are separated by dots;
 * `*` matches one, and `**` any number, none included.
 */
export class PatternIndex<T> {
  private readonly root = new Node<T>();
  private readonly cache = new Map<string, readonly T[]>();
  private cacheWeight = 0;

  add(patterns: readonly string[], value: T): void {
    for (const pattern of patterns) this.pathTo(pattern.split('.')).at(-1)!.values.add(value);
    this.clearCache();
  }

  remove(patterns: readonly string[], value: T): void {
    for (const pattern of patterns) {
      const segments = pattern.split('.');
      const path = this.pathTo(segments);
      path.at(-1)!.values.delete(value);
      for (let i = segments.length; i > 0 && path[i].values.size + path[i].children.size === 0; i--) {
        path[i - 1].children.delete(segments[i - 1]);
      }
    }
    this.clearCache();
  }

  /** Each matching value once, however many of its patterns match. */
  match(topic: string): readonly T[] {
    let values = this.cache.get(topic);
    if (values === undefined) {
      if (this.cacheWeight >= MAX_CACHE_WEIGHT) this.clearCache();
      values = this.search(topic);
      this.cacheWeight += TOPIC_WEIGHT + values.length;
      this.cache.set(topic, values);
    }
    return values;
  }

  private clearCache(): void {
    this.cache.clear();
    this.cacheWeight = 0;
  }

  private pathTo(segments: string[]): Node<T>[] {
    const path = [this.root];
    for (const segment of segments) {
      const { children } = path.at(-1)!;
      if (!children.has(segment)) children.set(segment, new Node());
      path.push(children.get(segment)!);
    }
    return path;
  }

  /** Follows every possible path at once, so a pattern full of `**` cannot make it backtrack. */
  private search(topic: string): T[] {
    const greedy = new Set<Node<T>>();
    const enter = (nodes: Set<Node<T>>, node: Node<T> | undefined): void => {
      for (; node; node = node.children.get('**')) {
        nodes.add(node);
        if (node.children.has('**')) greedy.add(node.children.get('**')!);
      }
    };
    let nodes = new Set<Node<T>>();
    enter(nodes, this.root);
    for (const segment of topic.split('.')) {
      const next = new Set(greedy);
      for (const { children } of nodes) {
        enter(next, children.get(segment));
        enter(next, children.get('*'));
      }
      nodes = next;
    }
    return [...new Set([...nodes].flatMap((node) => [...node.values]))];
  }
}
