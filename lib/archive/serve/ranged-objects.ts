/**
 * Reads objects from stored packs in as few bytes as it can, and counts the cost. `ArchivedObjects` serves a run in
 * the bucket's own region, where a request costs more than its bytes, and so reads whole indexes much sooner.
 */
import { KiB, type Limits } from "../../base/limits.ts";
import type { Oid } from "../../git/object-id.ts";
import { type GitObject, hashObject } from "../../git/object.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { defaultMarginBytes, PackReader, type RangeReader } from "../../pack/read/pack-reader.ts";
import { RangedIndex } from "../../pack/read/ranged-index.ts";
import { damaged } from "../log/document.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey, type PackPart } from "../log/keys.ts";
import { snapshotPacks } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { rangeReaderOf, readIndexFiles } from "../packs/stored-file.ts";

/** An idx is read whole once it has had one lookup for every so many of its bytes. */
const idxBytesPerLookup = 8 * KiB;
/** The margin of a pack's reads grows by this much with each read, so a long fetch makes fewer requests. */
const marginStepBytes = 32;
const firstMarginBytes = 2 * KiB;

interface RangedPack {
  record: PackRecord;
  reader: PackReader;
  ranged: RangedIndex;
  whole?: Promise<PackIndex>;
  lookups: number;
}

export class RangedObjects {
  requests = 0;
  bytes = 0;
  /** Smallest first: small packs are the recent ones, and the cheapest to search. */
  private readonly packs: RangedPack[];
  private readonly used = new Set<PackRecord>();

  constructor(
    private readonly archive: OpenArchive,
    private readonly limits: Limits,
  ) {
    this.packs = snapshotPacks(archive.state)
      .sort((a, b) => a.objects - b.objects)
      .map((record) => this.open(record));
  }

  /** The total size of the packs that objects have come from. */
  get usedPackBytes(): number {
    return [...this.used].reduce((sum, { pack }) => sum + pack.bytes, 0);
  }

  /** Reads an object, or returns undefined if no idx lists it. Throws `damaged` unless it hashes to `id`. */
  async read(id: Oid): Promise<GitObject | undefined> {
    this.archive.budget.signal.throwIfAborted();
    for (const pack of this.packs) {
      const offset = await this.offsetIn(pack, id);
      if (offset === undefined) continue;
      this.used.add(pack.record);
      const object = await pack.reader.read(offset);
      if (hashObject(object, this.archive.format) === id) return object;
      throw damaged(`${packKey(pack.record.name, "pack")} holds a bad copy of ${id}`);
    }
    return undefined;
  }

  private open(record: PackRecord): RangedPack {
    const { format, store } = this.archive;
    const file = (part: PackPart): RangeReader => ({
      read: async (offset, length) => {
        if (part === "pack")
          reader.marginBytes = Math.min(reader.marginBytes + marginStepBytes, defaultMarginBytes);
        const data = await rangeReaderOf(store, packKey(record.name, part)).read(offset, length);
        this.requests++;
        this.bytes += data.length;
        return data;
      },
    });
    const reader: PackReader = new PackReader(file("pack"), format, this.limits, (base) =>
      this.offsetIn(pack, base),
    );
    reader.marginBytes = firstMarginBytes;
    const ranged = new RangedIndex(file("idx"), file("types"), format, record.objects);
    const pack: RangedPack = { record, reader, ranged, lookups: 0 };
    return pack;
  }

  private async offsetIn(pack: RangedPack, id: Oid): Promise<number | undefined> {
    const isRanged = ++pack.lookups * idxBytesPerLookup < pack.record.idx.bytes;
    const index = isRanged ? pack.ranged : await (pack.whole ??= this.readIndex(pack.record));
    return (await index.find(id))?.offset;
  }

  private async readIndex(record: PackRecord): Promise<PackIndex> {
    const { idx, types } = await readIndexFiles(this.archive.store, record);
    this.requests += 2;
    this.bytes += idx.length + types.length;
    return new PackIndex(idx, types, this.archive.format);
  }
}
