/** Decides which packs a compaction merges, and when one is due. No I/O. */
import { KiB } from "../../base/limits.ts";
import type { PackRecord } from "../log/format.ts";
import type { State } from "../log/state.ts";
import { storedBytes } from "../open/status.ts";

/** A fetch is followed by a compaction once `dueAtMerged` packs can be merged, or more than `dueAtLive` are live. */
const dueAtMerged = 8;
const dueAtLive = 16;
/** A pack joins a merge if it is less than this many times as large as all smaller ones together. */
const sizeFactors = { eager: 2, sparing: 0.6 };
/** Below this size, it costs less to write a pack again than to search one more in every run. */
const smallBytes = 256 * KiB;
/** How many bytes of resolved deltas take as long to check as one stored byte takes to merge. */
const expandedPerStored = 50;

export const sizeOf = (pack: PackRecord): number => storedBytes([pack]);

/**
 * The work of merging a pack, as the stored bytes that take as long. A pack with a thousand versions of one large
 * file is small, but each merge hashes every version again.
 */
const workOf = (pack: PackRecord): number => sizeOf(pack) + (pack.expandedBytes ?? 0) / expandedPerStored;

/** Returns the packs that `compact` merges next, within `room` bytes. */
export function packsToMerge(state: State, room: number): PackRecord[] {
  return smallest(state, room, sizeOf, () => sizeFactors.eager);
}

/**
 * Returns the packs that a run should merge without being asked to, if any. It spares large packs while few are live,
 * since a merged pack stays in the store until the sweep.
 */
export function packsDue(state: State, room: number): PackRecord[] {
  const areMany = state.packs.length > dueAtLive;
  const factorOf = (bytes: number): number =>
    sizeFactors[areMany || bytes < smallBytes ? "eager" : "sparing"];
  const group = smallest(state, room, workOf, factorOf);
  return group.length >= (areMany ? 2 : dueAtMerged) ? group : [];
}

/**
 * Returns the smallest packs, up to the last one that is less than its factor times all smaller ones together, as far
 * as they fit in `room` bytes. There are none during a fetch in steps.
 */
function smallest(
  state: State,
  room: number,
  bytesOf: (pack: PackRecord) => number,
  factorOf: (bytes: number) => number,
): PackRecord[] {
  if (state.progress) return [];
  const packs = state.packs.toSorted((a, b) => bytesOf(a) - bytesOf(b));
  let [length, total] = [0, 0];
  packs.map(bytesOf).forEach((bytes, nth) => {
    if (bytes < factorOf(bytes) * total && total + bytes <= room) length = nth + 1;
    total += bytes;
  });
  return packs.slice(0, length);
}
