/**
 * Finds deltas for the objects that some packs store in full, before the packs are merged. This is the entry point of
 * the folder.
 *
 * Deltas that exist are kept, so the work follows what is new. Each full tree or blob is compared with the newer
 * versions at its path, so the newest stays whole, as in git's own packs.
 */
import { deflateSync } from "node:zlib";
import { defaultLimits, type Limits, MiB } from "../../base/limits.ts";
import { typeCodes } from "../../git/object.ts";
import { encodeDelta } from "../format/delta-encoder.ts";
import { isExpansionAllowed } from "../format/errors.ts";
import type { LocalObjects } from "../read/local-objects.ts";
import { Pacer } from "../read/pacer.ts";
import { none, PackEntries } from "../read/pack-entries.ts";
import type { NewDelta, PackLayout } from "../read/write-pack.ts";
import { DeltaChains } from "./delta-chains.ts";
import { orderByPath, type PathOrder } from "./path-order.ts";

/** How many of the objects that come before it an object is compared with. */
const windowSize = 4;
/** A larger object gets no new delta and is no new base, since every later reader must hold both in memory. */
const maxObjectBytes = 128 * MiB;
/** A delta of this share of its object, or less, ends the search for a smaller one. */
const goodShare = 1 / 64;
/** The memory that a kept delta takes beyond its content. */
const overheadBytes = 256;

export interface SearchOptions {
  limits: Limits;
  memoryBytes: number;
  /** When to stop searching, and leave the remaining objects as they are. */
  untilMs?: number;
  signal?: AbortSignal;
}

export interface SearchResult {
  layout: PackLayout;
  /** About how much smaller the new deltas make the pack. */
  savedBytes: number;
  /** False if the search was stopped at `untilMs`. */
  isWhole: boolean;
}

/** Returns a layout for `writePack`. The packs must be intact, and `objects` must stay open until it is written. */
export async function searchDeltas(objects: LocalObjects, options: SearchOptions): Promise<SearchResult> {
  const pacer = new Pacer(options.signal);
  const entries = new PackEntries(objects);
  const used = entries.order.filter((entry) => entries.copyInUse(entry) === entry);
  const bases = new Int32Array(entries.count).fill(none);
  const sizes = new Float64Array(entries.count);
  for (const entry of used) {
    bases[entry] = entries.baseOf(entry);
    sizes[entry] = objects.sizeAt(entries.locationOf(entry));
    if (pacer.isDue()) await pacer.pause();
  }
  const search = new DeltaSearch(entries, await orderByPath(entries, used, pacer), bases, sizes, options);
  let nth = 0;
  for (; nth < used.length && Date.now() < (options.untilMs ?? Infinity); nth++)
    if (pacer.isDue(search.searchAt(nth))) await pacer.pause();
  return { layout: search, savedBytes: search.savedBytes, isWhole: nth === used.length };
}

/** Chooses the bases, one object at a time, and then serves as the new pack's layout. */
class DeltaSearch implements PackLayout {
  readonly order: Uint32Array;
  savedBytes = 0;
  private expandedBytes = 0;
  private storedBytes = 0;
  private readonly paths: Int32Array;
  private readonly chains: DeltaChains;
  private readonly maxBytes: number;
  /** Set for each entry that has a new delta. As many of those as the memory allows are in `kept`. */
  private readonly isNew: Uint8Array;
  private readonly kept = new Map<number, NewDelta>();
  private keptBytes = 0;

  constructor(
    readonly entries: PackEntries,
    { order, paths }: PathOrder,
    bases: Int32Array,
    private readonly sizes: Float64Array,
    private readonly options: SearchOptions,
  ) {
    this.order = order;
    this.paths = paths;
    this.chains = new DeltaChains(bases);
    this.isNew = new Uint8Array(entries.count);
    this.maxBytes = Math.min(maxObjectBytes, options.limits.maxObjectBytes, options.memoryBytes / 8);
    for (const entry of order) {
      this.storedBytes += this.storedBytesOf(entry);
      if (bases[entry] !== none) this.expandedBytes += sizes[entry]!;
    }
  }

  baseOf(entry: number): number {
    return this.chains.bases[entry]!;
  }

  newDeltaOf(entry: number): NewDelta | undefined {
    if (!this.isNew[entry]) return undefined;
    return (
      this.kept.get(entry) ?? deflate(encodeDelta(this.read(this.baseOf(entry)), this.read(entry), Infinity)!)
    );
  }

  /** Looks for a delta for the object at `order[nth]`. Returns about how many bytes it worked through. */
  searchAt(nth: number): number {
    const entry = this.order[nth]!;
    const size = this.sizes[entry]!;
    const type = this.typeOf(entry);
    if (this.baseOf(entry) !== none || size > this.maxBytes) return 0;
    if (type !== typeCodes.tree && type !== typeCodes.blob) return 0;

    let best: { delta: Buffer; base: number; similar: number } | undefined;
    const tried = new Set<number>();
    const window = this.order.slice(Math.max(0, nth - windowSize), nth).reverse();
    const cutFrom = this.entries.baseOf(entry);
    for (const similar of cutFrom === none ? window : [cutFrom, ...window]) {
      const base = this.typeOf(similar) === type ? this.chains.baseNear(entry, similar) : none;
      if (base === none || tried.has(base) || !this.isWorthComparing(entry, base)) continue;
      tried.add(base);
      // As in git, a delta must halve its object.
      const delta = encodeDelta(this.read(base), this.read(entry), best ? best.delta.length - 1 : size / 2);
      if (delta) best = { delta, base, similar };
      if (delta && delta.length <= size * goodShare) break;
    }
    if (best && this.accept(entry, deflate(best.delta))) this.chains.attach(entry, best.base, best.similar);
    return 8 * tried.size * size;
  }

  /** Whether the sizes allow a good delta. An object at another path is seldom related, unless its size is close. */
  private isWorthComparing(entry: number, base: number): boolean {
    const [size, baseSize] = [this.sizes[entry]!, this.sizes[base]!];
    if (baseSize > this.maxBytes) return false;
    return this.paths[entry] === this.paths[base]
      ? baseSize >= size / 4
      : Math.abs(size - baseSize) <= size / 4;
  }

  /** Takes a delta if it saves space, and leaves the pack well within the limit on expansion. */
  private accept(entry: number, delta: NewDelta): boolean {
    const { limits, memoryBytes } = this.options;
    // An entry that was cut from a deep chain would otherwise be stored in full, so any delta is a gain.
    const wasCut = this.entries.baseOf(entry) !== none;
    const savedBytes = this.savedBytes + this.storedBytesOf(entry) - delta.deflated.length - 8;
    const expandedBytes = this.expandedBytes + this.sizes[entry]!;
    const fits = (each: Limits): boolean =>
      isExpansionAllowed(2 * expandedBytes, this.storedBytes - savedBytes, each);
    if ((savedBytes <= this.savedBytes && !wasCut) || !fits(limits) || !fits(defaultLimits)) return false;
    [this.savedBytes, this.expandedBytes] = [savedBytes, expandedBytes];
    this.isNew[entry] = 1;
    this.keptBytes += delta.deflated.length + overheadBytes;
    if (this.keptBytes <= memoryBytes / 8) this.kept.set(entry, delta);
    return true;
  }

  private read(entry: number): Buffer {
    return this.entries.objects.readAt(this.entries.locationOf(entry)).data;
  }

  private typeOf(entry: number): number {
    return this.entries.objects.typeAt(this.entries.locationOf(entry));
  }

  private storedBytesOf(entry: number): number {
    const { start, end } = this.entries.rangeOf(this.entries.locationOf(entry));
    return end - start;
  }
}

function deflate(delta: Buffer): NewDelta {
  // zlib returns a part of a buffer of `chunkSize` bytes, and a kept delta holds on to all of it.
  return { size: delta.length, deflated: deflateSync(delta, { chunkSize: 64 + delta.length }) };
}
