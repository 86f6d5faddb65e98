/** Copies objects from local packs into one new pack, as `git repack` does. */
import { crc32 } from "node:zlib";
import { hasCode } from "../../base/errors.ts";
import { idBytes, type Oid } from "../../git/object-id.ts";
import { copyBytes } from "../format/bytes.ts";
import { encodeEntryHeader, ofsDelta } from "../format/entry.ts";
import { corruptPack, damagedFile } from "../format/errors.ts";
import { encodeIdx, type IdxEntries } from "../format/idx.ts";
import { encodeFullEntry, PackWriter, type WrittenPack } from "../format/pack-writer.ts";
import type { LocalObjects, ObjectLocation } from "./local-objects.ts";
import { Pacer } from "./pacer.ts";
import { none, PackEntries } from "./pack-entries.ts";

// The status of an object: left out, still to be written, or being written once its base has been. When an object
// is written, its status becomes its offset in the new pack, which is always larger than these.
const [dropped, wanted, waiting] = [0, 1, 2];

/** A delta that no pack holds yet. `size` is its size when inflated. */
export interface NewDelta {
  size: number;
  deflated: Buffer;
}

/** How a new pack stores its objects. By default it stores them as the old packs do. */
export interface PackLayout {
  entries: PackEntries;
  /** The entries to write, in order. A base moves ahead of its deltas. */
  order: Uint32Array;
  /** Returns the entry's base in the new pack, or `none` to store it in full. */
  baseOf(entry: number): number;
  /** Returns the delta on that base, unless it is the one that is stored already. */
  newDeltaOf?(entry: number): NewDelta | undefined;
}

export interface WriteOptions {
  keep?: { includes(id: Oid): boolean };
  layout?: PackLayout;
  signal?: AbortSignal;
}

/**
 * Writes a pack at `path` with one copy of each object, or of each that `keep` includes. Entries are copied without
 * recompressing, except where `layout` differs, and that a delta whose base is left out is stored in full.
 */
export async function writePack(
  objects: LocalObjects,
  path: string,
  { keep, signal, layout = storedLayout(new PackEntries(objects)) }: WriteOptions = {},
): Promise<WrittenPack> {
  const pacer = new Pacer(signal);
  const { entries, order } = layout;
  // Choose the copy of each object to write. The pack's header needs the count before any entry.
  const statuses = new Float64Array(entries.count).fill(dropped);
  let objectCount = 0;
  for (const entry of order) {
    if (pacer.isDue()) await pacer.pause();
    if (keep?.includes(idOf(entries, entry)) === false || entries.copyInUse(entry) !== entry) continue;
    statuses[entry] = wanted;
    objectCount++;
  }

  const writer = new PackWriter(path, objects.format, objectCount);
  try {
    const merger = new PackMerger(objects, layout, statuses, writer, objectCount);
    for (const entry of order) {
      const before = writer.offset;
      if (statuses[entry] === wanted) merger.add(entry);
      if (pacer.isDue(writer.offset - before)) await pacer.pause();
    }
    const { packHash, ...file } = writer.finish();
    return { path, ...file, objectCount, ...encodeIdx(merger.written, packHash, objects.format) };
  } finally {
    writer.close();
  }
}

function storedLayout(entries: PackEntries): PackLayout {
  return { entries, order: entries.order, baseOf: (entry) => entries.baseOf(entry) };
}

function idOf(entries: PackEntries, entry: number): Oid {
  const { pack, position } = entries.locationOf(entry);
  return entries.objects.packs[pack]!.index.idAt(position);
}

/** Appends objects to the new pack, each delta after its base. */
class PackMerger {
  readonly written: IdxEntries;
  private readonly idWidth: number;

  constructor(
    private readonly objects: LocalObjects,
    private readonly layout: PackLayout,
    private readonly statuses: Float64Array,
    private readonly writer: PackWriter,
    objectCount: number,
  ) {
    this.idWidth = idBytes(objects.format);
    this.written = {
      count: 0,
      ids: Buffer.alloc(objectCount * this.idWidth),
      crcs: new Uint32Array(objectCount),
      offsets: new Float64Array(objectCount),
      types: new Uint8Array(objectCount),
    };
  }

  /** Writes an object, after any bases in its chain of deltas that are wanted and not yet written. */
  add(entry: number): void {
    const { layout, statuses } = this;
    try {
      for (const stack = [entry]; stack.length > 0;) {
        const next = stack.at(-1)!;
        statuses[next] = waiting;
        const base = layout.baseOf(next);
        const baseStatus = base === none ? dropped : statuses[base]!;
        if (baseStatus === wanted) stack.push(base);
        // A base that is still `waiting` means a cycle: two packs each store as a delta what the other has as its
        // base. The object is then stored in full.
        else this.write(stack.pop()!, baseStatus > waiting ? baseStatus : undefined);
      }
    } catch (error) {
      if (!hasCode(error, "corrupt-pack")) throw error;
      throw damagedFile(`the archived object ${idOf(layout.entries, entry)} is damaged`, error);
    }
  }

  /** Writes one entry, and records it for the idx. `baseOffset` is where its base lies in the new pack, if it is there. */
  private write(entry: number, baseOffset: number | undefined): void {
    const { written, writer, idWidth, layout, objects } = this;
    const location = layout.entries.locationOf(entry);
    const offset = writer.offset;
    const distance = baseOffset && offset - baseOffset;
    const delta = distance ? layout.newDeltaOf?.(entry) : undefined;
    writer.crc = 0;
    if (delta) {
      writer.write(encodeEntryHeader(ofsDelta, delta.size, distance));
      writer.write(delta.deflated);
    } else this.copyEntry(location, distance);
    const nth = written.count++;
    const { ids } = objects.packs[location.pack]!.index;
    copyBytes(ids, location.position * idWidth, written.ids, nth * idWidth, idWidth);
    written.crcs[nth] = writer.crc;
    written.offsets[nth] = this.statuses[entry] = offset;
    written.types[nth] = objects.typeAt(location);
  }

  /** Writes an entry as it is stored. A delta is written in full unless its base lies `distance` bytes back. */
  private copyEntry(location: ObjectLocation, distance: number | undefined): void {
    const { objects, writer } = this;
    const { index, suspect } = objects.packs[location.pack]!;
    const { start, end } = this.layout.entries.rangeOf(location);
    const { isDelta, size, headerBytes } = objects.file(location.pack).seek(start, end - start);
    // Copies the entry from `dataStart` on, and checks its CRC. A suspect pack's entry is first checked without
    // copying: its object may be good though the CRC fails, as when the file ends within its trailer.
    const copyAndCheck = (dataStart: number): boolean =>
      this.copy(location.pack, start, dataStart, end) === index.crcAt(location.position);
    if ((isDelta && distance === undefined) || (suspect && !copyAndCheck(end)))
      return writer.write(encodeFullEntry(objects.readAt(location)));
    if (isDelta) writer.write(encodeEntryHeader(ofsDelta, size, distance));
    if (!copyAndCheck(isDelta ? start + headerBytes : start))
      throw corruptPack(`the entry at byte ${start} fails its CRC`);
  }

  /** Writes the bytes of a pack from `copyStart` to `end`, and returns the CRC of those from `start` to `end`. */
  private copy(pack: number, start: number, copyStart: number, end: number): number {
    const file = this.objects.file(pack);
    let crc = 0;
    for (let at = start; at < end;) {
      const bytes = file.raw(at, end - at);
      crc = crc32(bytes, crc);
      this.writer.write(bytes.subarray(Math.max(0, copyStart - at)));
      at += bytes.length;
    }
    return crc;
  }
}
