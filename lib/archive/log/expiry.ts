/** Says which snapshots have expired: those below `keptFrom`, and those in the ranges `expired`. No I/O. */
import type { Contents } from "./format.ts";

export type Expiry = Pick<Contents, "keptFrom" | "expired">;

export function isExpired(expiry: Expiry, number: number): boolean {
  return number < expiry.keptFrom || rangeOf(expiry, number) !== undefined;
}

export function hasExpiredAny({ keptFrom, expired = [] }: Expiry): boolean {
  return keptFrom > 1 || expired.length > 0;
}

/** Whether even the latest snapshot has expired, which only `forget` does. */
export function isForgotten({ snapshot, keptFrom }: Pick<Contents, "snapshot" | "keptFrom">): boolean {
  return snapshot !== null && snapshot.number < keptFrom;
}

/** Returns the highest number up to `number` that lies in no expired range. It may be below `keptFrom`. */
export function lastUnexpired(expiry: Expiry, number: number): number {
  return (rangeOf(expiry, number)?.[0] ?? number + 1) - 1;
}

/** Returns the kept snapshots on both sides of an expired one. There is none before it if it is below `keptFrom`. */
export function keptAround(expiry: Expiry, number: number): { before?: number; after: number } {
  const range = rangeOf(expiry, number);
  return range ? { before: range[0] - 1, after: range[1] + 1 } : { after: expiry.keptFrom };
}

/**
 * Returns the expiry after which only the snapshots `kept`, and any later ones, stay. `expiring` are the others that
 * `before` still keeps. A range takes in all entries between two kept snapshots, so there are fewer ranges than those.
 */
export function expiryKeeping(before: Expiry, kept: readonly number[], expiring: readonly number[]): Expiry {
  const ascending = kept.toSorted((a, b) => a - b);
  const gone = [...expiring, ...(before.expired ?? []).map(([first]) => first)].sort((a, b) => a - b);
  const expired: [number, number][] = [];
  for (let nth = 1, next = 0; nth < ascending.length; nth++) {
    const [low, high] = [ascending[nth - 1]!, ascending[nth]!];
    while (gone[next]! <= low) next++;
    if (gone[next]! < high) expired.push([low + 1, high - 1]);
  }
  // A copy's log may end in snapshots that were gone before they could be copied.
  expired.push(...(before.expired ?? []).filter(([first]) => first > ascending.at(-1)!));
  // An archive whose kept snapshots follow each other needs no ranges, and so can stay in format 1.
  return { keptFrom: ascending[0]!, ...((expired.length > 0 || before.expired) && { expired }) };
}

function rangeOf({ expired = [] }: Expiry, number: number): [number, number] | undefined {
  for (let low = 0, high = expired.length; low < high;) {
    const middle = (low + high) >> 1;
    const range = expired[middle]!;
    if (number < range[0]) high = middle;
    else if (number > range[1]) low = middle + 1;
    else return range;
  }
  return undefined;
}
