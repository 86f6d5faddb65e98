/** Looks up and reads objects in the live packs, without downloading the packs. */
import { MiB } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import { idBytes, type Oid } from "../../git/object-id.ts";
import {
  type GitObject,
  hashObject,
  type ObjectLink,
  type ObjectType,
  typeCodes,
  typeNames,
} from "../../git/object.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import type { OutsideLinks } from "../../pack/index/links.ts";
import { PackReader } from "../../pack/read/pack-reader.ts";
import { RangedIndex, rangedIsCheaper } from "../../pack/read/ranged-index.ts";
import { damaged } from "../log/document.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { cacheablePacks, readIndexCache, writeIndexCache } from "./index-cache.ts";
import { type IndexFiles, rangeReaderOf, readIndexFiles } from "./stored-file.ts";

/** Reading this much takes less time than the three round trips in a row that a search by ranges needs. */
const maxPreloadBytes = 4 * MiB;
const manifestBytesPerRef = 85;

interface BrokenLink extends ObjectLink {
  /** The type of the archived object with that id, or undefined if there is none. */
  found: ObjectType | undefined;
}

/** What this run has loaded of one stored pack. */
interface OpenPack {
  files?: Promise<IndexFiles>;
  index?: PackIndex;
  ranged?: RangedIndex;
  reader?: PackReader;
  /** How many ids have been looked up in the pack so far. */
  lookups: number;
}

/** The objects in the live packs. Each call uses the packs of the open archive's state at that moment. */
export class ArchivedObjects {
  private readonly opened = new Map<string, OpenPack>();
  private cacheRead: Promise<void> | undefined;

  constructor(private readonly archive: OpenArchive) {}

  /** Returns the type code of each of these raw ids, or 0 for an id that is not archived. */
  async typesOf(ids: Buffer): Promise<Uint8Array> {
    return (await this.search(ids)).types;
  }

  /** Returns live packs that together hold all those of `ids` that are archived. Small packs are preferred. */
  async packsWith(ids: readonly Oid[]): Promise<PackRecord[]> {
    return (await this.search(Buffer.from(ids.join(""), "hex"))).holders;
  }

  private async search(ids: Buffer): Promise<{ types: Uint8Array; holders: PackRecord[] }> {
    const holders: PackRecord[] = [];
    const width = idBytes(this.archive.format);
    const types = new Uint8Array(ids.length / width);
    const idAt = (nth: number): Buffer => ids.subarray(nth * width, (nth + 1) * width);
    let unknown = Array.from(types.keys());
    for (const pack of this.searchOrder()) {
      if (unknown.length === 0) break;
      const index = await this.indexFor(pack, unknown.length);
      if (index instanceof PackIndex) {
        for (const nth of unknown) {
          const position = index.positionOf(idAt(nth));
          if (position >= 0) types[nth] = typeCodes[index.typeAt(position)];
        }
      } else {
        const found = await index.typesOf(Buffer.concat(unknown.map(idAt)));
        unknown.forEach((nth, asked) => (types[nth] = found[asked]!));
      }
      if (unknown.some((nth) => types[nth] !== 0)) holders.push(pack);
      unknown = unknown.filter((nth) => types[nth] === 0);
    }
    return { types, holders };
  }

  /** Returns the links out of a pack whose objects the archive lacks, or holds with another type. */
  async brokenLinks({ ids, types }: OutsideLinks): Promise<BrokenLink[]> {
    const width = idBytes(this.archive.format);
    const found = await this.typesOf(ids);
    const broken: BrokenLink[] = [];
    found.forEach((code, nth) => {
      if (code === types[nth]) return;
      const id = ids.toString("hex", nth * width, (nth + 1) * width);
      broken.push({ id, type: typeNames[types[nth]!]!, found: typeNames[code] });
    });
    return broken;
  }

  /** Returns those of `ids` that are not archived. */
  async lacking(ids: readonly Oid[]): Promise<Oid[]> {
    if (this.archive.state.packs.length === 0) return [...ids];
    const types = await this.typesOf(Buffer.from(ids.join(""), "hex"));
    return ids.filter((_, nth) => types[nth] === 0);
  }

  async has(id: Oid): Promise<boolean> {
    return (await this.lacking([id])).length === 0;
  }

  /** Reads an object with ranged reads. Throws `damaged` if the stored copy does not hash to `id`. */
  async read(id: Oid): Promise<GitObject | undefined> {
    const { store, format, limits } = this.archive;
    for (const pack of this.searchOrder()) {
      const offset = await this.offsetIn(pack, id);
      if (offset === undefined) continue;
      const key = packKey(pack.name, "pack");
      const reader = (this.open(pack).reader ??= new PackReader(
        rangeReaderOf(store, key),
        format,
        limits,
        (base: Oid) => this.offsetIn(pack, base),
      ));
      const object = await reader.read(offset);
      // No checksum covers a ranged read, so check the object against its id.
      if (hashObject(object, format) !== id) throw damaged(`${key} holds a bad copy of ${id}`);
      return object;
    }
    return undefined;
  }

  /**
   * Reads side by side the index cache and the smaller idx files, which the lookups for a push will need. A failure is
   * left for the lookup that needs the file.
   */
  async preload(): Promise<void> {
    const { state, store } = this.archive;
    const cached = cacheablePacks(state.packs);
    // The manifest counts too, so that a push among very many refs reads only the idx files that it turns out to need.
    let bytes = state.refs.size * manifestBytesPerRef;
    const whole = this.searchOrder()
      .filter((pack) => !cached.includes(pack))
      .filter(({ idx }) => (bytes += idx.bytes) <= maxPreloadBytes);
    await Promise.allSettled([
      (this.cacheRead ??= this.readCache()),
      mapParallel(whole, 8, (pack) => (this.open(pack).files ??= readIndexFiles(store, pack))),
    ]);
  }

  /** Keeps a small pack's idx and types in memory, so that they need not be read from the store. */
  remember(pack: PackRecord, files: IndexFiles): void {
    if (cacheablePacks([pack]).length > 0) this.open(pack).files = Promise.resolve(files);
  }

  /** Frees what `read` has cached of the packs, which grows with their number. The indexes stay. */
  freeCaches(): void {
    for (const opened of this.opened.values()) opened.reader = undefined;
  }

  /** Writes the index cache for the packs that are live now. */
  async saveIndexCache(): Promise<void> {
    const packs = cacheablePacks(this.archive.state.packs);
    if (packs.length === 0) return;
    const copies = await mapParallel(packs, 8, async (pack): Promise<[string, IndexFiles]> => {
      return [pack.name, await this.filesOf(pack)];
    });
    await writeIndexCache(this.archive.store, copies);
  }

  /** Returns the live packs, smallest first: small packs are the recent ones, and the cheapest to search. */
  private searchOrder(): PackRecord[] {
    return this.archive.state.packs.toSorted((a, b) => a.objects - b.objects);
  }

  private open({ name }: PackRecord): OpenPack {
    if (!this.opened.has(name)) this.opened.set(name, { lookups: 0 });
    return this.opened.get(name)!;
  }

  private async offsetIn(pack: PackRecord, id: Oid): Promise<number | undefined> {
    return (await (await this.indexFor(pack, 1)).find(id))?.offset;
  }

  /**
   * Returns an index for `lookups` more lookups in a pack. A large idx is searched with ranged reads, until so many
   * have been made that downloading it would have cost less.
   */
  private async indexFor(pack: PackRecord, lookups: number): Promise<PackIndex | RangedIndex> {
    const { store, format } = this.archive;
    const opened = this.open(pack);
    if (opened.index) return opened.index;
    opened.lookups += lookups;
    const isAtHand = opened.files !== undefined || cacheablePacks([pack]).length > 0;
    if (!isAtHand && rangedIsCheaper(pack.objects, opened.lookups, format)) {
      const [idx, types] = [packKey(pack.name, "idx"), packKey(pack.name, "types")];
      return (opened.ranged ??= new RangedIndex(
        rangeReaderOf(store, idx),
        rangeReaderOf(store, types),
        format,
        pack.objects,
      ));
    }
    const { idx, types } = await this.filesOf(pack);
    return (opened.index ??= new PackIndex(idx, types, format));
  }

  /** Returns a pack's idx and types, from the index cache if it holds them. */
  private async filesOf(pack: PackRecord): Promise<IndexFiles> {
    const { store } = this.archive;
    const opened = this.open(pack);
    if (!opened.files) await (this.cacheRead ??= this.readCache());
    return (opened.files ??= readIndexFiles(store, pack));
  }

  private async readCache(): Promise<void> {
    const packs = cacheablePacks(this.archive.state.packs);
    if (packs.length === 0) return;
    const copies = await readIndexCache(this.archive.store, packs);
    for (const pack of packs) if (copies.has(pack.name)) this.remember(pack, copies.get(pack.name)!);
  }
}
