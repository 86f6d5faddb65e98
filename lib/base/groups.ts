/** Splits a list into groups of a limited size. */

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
