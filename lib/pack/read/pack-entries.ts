/** Numbers the entries of a set of local packs, so that what is known of each can be kept in a typed array. */
import { statSync } from "node:fs";
import { KiB } from "../../base/limits.ts";
import { idBytes } from "../../git/object-id.ts";
import { floorIndex } from "../format/bytes.ts";
import { ofsDelta } from "../format/entry.ts";
import type { LocalObjects, ObjectLocation } from "./local-objects.ts";

/** Stands for no entry. */
export const none = -1;

/** An entry's number is its position in its pack's idx, plus the count of entries in the packs before. */
export class PackEntries {
  readonly count: number;
  /** Every entry's number, pack by pack, in the order in which they are stored. */
  readonly order: Uint32Array;
  /** The number of each pack's first entry. */
  private readonly firsts: number[] = [];
  /** For each pack, the offsets of its entries, ascending, followed by the offset of its trailer. */
  private readonly offsets: Float64Array[];
  private readonly idWidth: number;

  constructor(readonly objects: LocalObjects) {
    this.idWidth = idBytes(objects.format);
    this.count = 0;
    for (const { index } of objects.packs) {
      this.firsts.push(this.count);
      this.count += index.count;
    }
    this.order = new Uint32Array(this.count);
    this.offsets = objects.packs.map(({ index, path }, pack) => {
      const first = this.firsts[pack]!;
      const offsets = new Float64Array(index.count + 1);
      for (let position = 0; position < index.count; position++) offsets[position] = index.offsetAt(position);
      offsets.subarray(0, index.count).sort();
      offsets[index.count] = statSync(path).size - this.idWidth;
      for (let position = 0; position < index.count; position++)
        this.order[first + floorIndex(offsets, index.count, index.offsetAt(position))] = first + position;
      return offsets;
    });
  }

  locationOf(entry: number): ObjectLocation {
    const pack = floorIndex(this.firsts, this.firsts.length, entry);
    return { pack, position: entry - this.firsts[pack]! };
  }

  /** Returns the entry that `objects` uses for the raw id at `id[at]`, or `none`. */
  find(id: Uint8Array, at = 0): number {
    const location = this.objects.locate(id, at);
    return location ? this.firsts[location.pack]! + location.position : none;
  }

  /** Returns the entry that `objects` uses for this entry's object. It is another if an earlier pack has a copy. */
  copyInUse(entry: number): number {
    const { pack, position } = this.locationOf(entry);
    return this.find(this.objects.packs[pack]!.index.ids, position * this.idWidth);
  }

  /** Returns the entry in use for a delta's base. It is `none` for a non-delta or a missing base. */
  baseOf(entry: number): number {
    const { pack, position } = this.locationOf(entry);
    const { index } = this.objects.packs[pack]!;
    const file = this.objects.file(pack);
    const { isDelta, kind, baseOffset } = file.seek(index.offsetAt(position), 4 * KiB);
    if (!isDelta) return none;
    if (kind !== ofsDelta) return this.find(Buffer.from(file.baseId));
    const nth = floorIndex(this.offsets[pack]!, index.count, baseOffset);
    return this.offsets[pack]![nth] === baseOffset
      ? this.copyInUse(this.order[this.firsts[pack]! + nth]!)
      : none;
  }

  /** Returns where an entry lies in its pack. If the file is cut short, the range ends with the file. */
  rangeOf({ pack, position }: ObjectLocation): { start: number; end: number } {
    const { index } = this.objects.packs[pack]!;
    const offsets = this.offsets[pack]!;
    const start = index.offsetAt(position);
    const next = offsets[floorIndex(offsets, index.count, start) + 1]!;
    return { start, end: Math.min(next, offsets.at(-1)! + this.idWidth) };
  }
}
