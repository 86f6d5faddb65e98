/** The table in which indexing records every pack entry, shared by all threads. */
import { freeArrays, sharedArray } from "../format/bytes.ts";

/** An upper bound on the memory that indexing needs for each object: this table, the links and the idx. */
export const bytesPerObject = 150;

/**
 * What is known of each pack entry, as one shared array for each field, in pack order. A field that refers to
 * another entry holds that entry's number plus one, so that 0 (untouched memory) means none.
 */
export interface EntryTable {
  count: number;
  /** Each entry's offset in the pack. These are floats, since a pack can be larger than 4 GiB. */
  offsets: Float64Array;
  crcs: Uint32Array;
  /** The raw ids, end to end. A delta's id is set when it is resolved. */
  ids: Uint8Array;
  /** Each object's type code, or 0 for a delta that is not resolved yet. */
  types: Uint8Array;
  /** The entry of each delta's base. For a ref delta it is set when the delta is resolved. */
  bases: Int32Array;
  /** The first in the list of offset deltas on each entry. It is the delta with the most descendants. */
  firstChild: Int32Array;
  /** The next delta in the same list. The lists of ref deltas are linked through this field too. */
  nextSibling: Int32Array;
}

export function createEntryTable(objectCount: number, idBytes: number): EntryTable {
  // Leave room for the bases appended to a thin pack: at most one for each entry.
  const capacity = objectCount * 2;
  return {
    count: 0,
    offsets: sharedArray(Float64Array, capacity),
    crcs: sharedArray(Uint32Array, capacity),
    ids: sharedArray(Uint8Array, capacity * idBytes),
    types: sharedArray(Uint8Array, capacity),
    bases: sharedArray(Int32Array, capacity),
    firstChild: sharedArray(Int32Array, capacity),
    nextSibling: sharedArray(Int32Array, capacity),
  };
}

/**
 * Adds the offset deltas from entry `start` on to their bases' lists in the table, along with any earlier deltas
 * that they depend on. Returns the lowest entry involved.
 *
 * The delta with the most descendants heads each list, and the resolver takes it last. The resolver can then drop a
 * base before its largest subtree, and so holds at most log2(n) objects however deep the chains are.
 */
export function linkDeltas({ count, bases, firstChild, nextSibling }: EntryTable, start: number): number {
  const descendants = new Uint32Array(count);
  let lowest = start;
  for (let entry = count - 1; entry >= lowest; entry--) {
    const base = bases[entry]! - 1;
    if (base < 0 || (entry < start && firstChild[entry] === 0)) continue;
    lowest = Math.min(lowest, base);
    descendants[base]! += descendants[entry]! + 1;
    const first = firstChild[base]! - 1;
    if (first < 0 || descendants[entry]! > descendants[first]!) {
      nextSibling[entry] = first + 1;
      firstChild[base] = entry + 1;
    } else {
      nextSibling[entry] = nextSibling[first]!;
      nextSibling[first] = entry + 1;
    }
  }
  freeArrays(descendants);
  return lowest;
}
