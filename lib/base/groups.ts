/** Splits a list into groups, by a key or by size. */

/** Groups items in order, so that each group's sizes add up to at most `maxSize`. A larger item is a group by itself. */
export function inGroups<T>(items: readonly T[], sizeOf: (item: T) => number, maxSize: number): T[][] {
  const groups: T[][] = [];
  let free = -Infinity;
  for (const item of items) {
    const size = sizeOf(item);
    if (size > free) {
      groups.push([]);
      free = maxSize;
    }
    groups.at(-1)!.push(item);
    free -= size;
  }
  return groups;
}

/** Groups the items that have the same key. Groups and their items keep the order of the list. */
export function groupBy<T, K>(items: readonly T[], keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(item);
  }
  return groups;
}
