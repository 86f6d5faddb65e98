/** A set of whole numbers as sorted ranges, each a first and a last. Issue numbers have few holes, so it stays small. */

type Ranges = [number, number][];

export function isInRanges(ranges: Ranges, number: number): boolean {
  return (ranges[firstAbove(ranges, number) - 1]?.[1] ?? -Infinity) >= number;
}

export function addToRanges(ranges: Ranges, number: number): void {
  if (isInRanges(ranges, number)) return;
  const at = firstAbove(ranges, number);
  const [joinsBefore, joinsAfter] = [ranges[at - 1]?.[1] === number - 1, ranges[at]?.[0] === number + 1];
  const joined: [number, number] = [
    joinsBefore ? ranges[at - 1]![0] : number,
    joinsAfter ? ranges[at]![1] : number,
  ];
  ranges.splice(at - Number(joinsBefore), Number(joinsBefore) + Number(joinsAfter), joined);
}

/** Returns the index of the first range that starts above `number`. */
function firstAbove(ranges: Ranges, number: number): number {
  let [low, high] = [0, ranges.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (ranges[middle]![0] > number) high = middle;
    else low = middle + 1;
  }
  return low;
}
