/** Keeps track of which object is a delta on which, so that no chain forms a cycle or grows too deep. */
import { none } from "../read/pack-entries.ts";

/** The longest chain of deltas, which is git's default `pack.depth`. */
export const maxDepth = 50;
/**
 * The most versions in a row that are each a delta on the one before. The next is a delta on the first of that row.
 * Such a delta is larger, but adds only one to the depth, so hundreds of versions can share one full copy.
 */
const maxRow = 24;

/** The bases of a pack's entries. An entry without a base is the root of its chains. */
export class DeltaChains {
  /** For each root, the length of the longest chain on it. */
  private readonly heights: Uint8Array;
  /** Set for an entry that begins a row. */
  private readonly beginsRow: Uint8Array;

  /** `bases` has each entry's base, or `none`. It is changed in place, and chains that are too deep are cut. */
  constructor(readonly bases: Int32Array) {
    this.heights = new Uint8Array(bases.length);
    this.beginsRow = new Uint8Array(bases.length);
    const roots = new Int32Array(bases.length).fill(none);
    const depths = new Uint8Array(bases.length);
    const isCut = new Uint8Array(bases.length);
    for (let entry = 0; entry < bases.length; entry++) {
      // Go up to an entry that was seen before. Those on the way count as seen, so a cycle ends the walk too.
      const chain: number[] = [];
      for (let link = entry; link !== none && roots[link] === none; link = bases[link]!) {
        roots[link] = link;
        depths[link] = maxDepth;
        chain.push(link);
      }
      for (const link of chain.reverse()) {
        // What is cut off is split into rows, which are short enough to take a new base.
        const limit = isCut[roots[bases[link]!]!] ? maxRow - 1 : maxDepth;
        if (depths[bases[link]!]! >= limit) [bases[link], isCut[link]] = [none, 1];
        const base = bases[link]!;
        const root = (roots[link] = base === none ? link : roots[base]!);
        depths[link] = base === none ? 0 : depths[base]! + 1;
        this.heights[root] = Math.max(this.heights[root]!, depths[link]);
      }
    }
  }

  /**
   * Returns the base that the root `entry` may take for being like `similar`: that object, or one further up its chain.
   * Returns `none` if each of them would make a cycle, or a chain that is too deep.
   */
  baseNear(entry: number, similar: number): number {
    const chain = this.chainOf(similar);
    if (chain.at(-1) === entry) return none;
    const below = 1 + this.heights[entry]!;
    const row = chain.findIndex((link) => this.beginsRow[link] === 1 || this.bases[link] === none);
    const stepsUp = Math.max(row + below > maxRow ? row : 0, chain.length - 1 + below - maxDepth);
    return chain[stepsUp] ?? none;
  }

  /** Makes the root `entry` a delta on `base`, which `baseNear` returned for `similar`. */
  attach(entry: number, base: number, similar: number): void {
    const chain = this.chainOf(base);
    const root = chain.at(-1)!;
    this.heights[root] = Math.max(this.heights[root]!, chain.length + this.heights[entry]!);
    this.bases[entry] = base;
    this.beginsRow[entry] = Number(base !== similar);
  }

  /** Returns an entry, its base, the base of that, and so on up to the root. */
  private chainOf(entry: number): number[] {
    const chain: number[] = [];
    for (let link = entry; link !== none; link = this.bases[link]!) chain.push(link);
    return chain;
  }
}
