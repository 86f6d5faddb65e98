/** Works out which unlisted packs can be deleted without losing an object, and which live packs replace them. */
import { idBytes } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { hasExpiredAny } from "../log/expiry.ts";
import type { PackRecord } from "../log/format.ts";
import { readEntries } from "../log/log.ts";
import { isInDoubt } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { assertPackIntact } from "../packs/live-packs.ts";
import { measureStoredFile, readIndexFiles } from "../packs/stored-file.ts";
import { knownSha256, previousSha256 } from "../snapshots/hash-chain.ts";
import { copyAndIndex, mayHoldObjects, readStoredIndex, type UnlistedPack } from "./unlisted-packs.ts";

/** Some of one pack's objects, by their positions in its idx. */
interface ObjectSubset {
  index: PackIndex;
  positions: number[];
}

/**
 * A pack is spare if each of its objects is in a live pack or in the quarantine, or was dropped on purpose by a log
 * entry. While a kept snapshot is in doubt, it may need any object, so nothing counts as dropped.
 *
 * In a metadata archive only the files count. A run that loses a race or is killed leaves a commit that no later run
 * makes again, since a commit has its time and its snapshot's number.
 */
export class SparePacks {
  private readonly indexes = new Map<PackRecord | UnlistedPack, Promise<PackIndex | undefined>>();
  /** For each pack found spare, the live packs that hold its objects. */
  private readonly replacements = new Map<UnlistedPack, readonly PackRecord[]>();
  private readonly readBack = new Set<PackRecord>();
  /** Whether each quarantined pack passed its checksum. */
  private readonly checksumPassed = new Map<UnlistedPack, boolean>();
  private readonly mayDrop: boolean;
  private dropped: Promise<UnlistedPack[]> | undefined;
  private onlyCommitsLeft: Promise<boolean> | undefined;

  constructor(
    private readonly archive: OpenArchive,
    private readonly unlisted: readonly UnlistedPack[],
    /** How far back in the log to look for a pack's name. */
    private readonly maxEntries = Infinity,
  ) {
    this.mayDrop = !isInDoubt(archive.state);
  }

  /** The quarantined packs that must stay. They stay for as long as any kept snapshot is in doubt. */
  get quarantine(): UnlistedPack[] {
    const { archive, mayDrop, unlisted } = this;
    return mayDrop ? [] : unlisted.filter((pack) => pack.isQuarantined && mayHoldObjects(archive, pack));
  }

  /** Whether `pack` can be deleted, provided that `assertReplacementsIntact` passes afterwards. */
  async isSpare(pack: UnlistedPack): Promise<boolean> {
    if (!mayHoldObjects(this.archive, pack)) return true;
    const index = await this.indexOf(pack);
    // If the pack's ids cannot be read, any live pack may be what replaced it.
    const { holders, rest } = index
      ? await this.findHolders(index)
      : { holders: this.archive.state.packs, rest: undefined };
    const isSpare =
      rest?.positions.length === 0 ||
      (await this.droppedPacks()).includes(pack) ||
      (rest !== undefined && (await this.withoutDropped(rest)).positions.length === 0) ||
      (await (this.onlyCommitsLeft ??= this.haveNoFileOfTheirOwn()));
    if (isSpare) this.replacements.set(pack, holders);
    return isSpare;
  }

  /** Returns the packs that the log has dropped. Any of their objects that no live pack holds is no longer wanted. */
  droppedPacks(): Promise<UnlistedPack[]> {
    return (this.dropped ??= this.mayDrop ? this.findDropped() : Promise.resolve([]));
  }

  /** Reads back the live packs that replace a spare one, each only once. Throws `damaged` if any fails its checksum. */
  async assertReplacementsIntact(spare: UnlistedPack): Promise<void> {
    for (const pack of this.replacements.get(spare) ?? []) {
      if (this.readBack.has(pack)) continue;
      this.archive.budget.require();
      await assertPackIntact(this.archive, pack);
      this.readBack.add(pack);
    }
  }

  /** Returns the live packs that hold objects of `index`, and the objects that no live or quarantined pack holds. */
  private async findHolders(index: PackIndex): Promise<{ holders: PackRecord[]; rest: ObjectSubset }> {
    const holders: PackRecord[] = [];
    let rest = { index, positions: Array.from({ length: index.count }, (_, position) => position) };
    // Try small packs first. A compaction usually writes a small one, and then no large pack's idx need be read.
    const live = this.archive.state.packs.toSorted((a, b) => a.objects - b.objects);
    for (const pack of [...live, ...this.quarantine]) {
      if (rest.positions.length === 0) break;
      const fewer = this.without(rest, await this.indexOf(pack));
      if (fewer.positions.length === rest.positions.length) continue;
      if (!("stem" in pack)) holders.push(pack);
      else if (!(await this.isIntact(pack))) continue;
      rest = fewer;
    }
    return { holders, rest };
  }

  /** Whether a quarantined pack matches the checksum in its name. If not, it cannot replace another pack. */
  private async isIntact(pack: UnlistedPack): Promise<boolean> {
    if (!this.checksumPassed.has(pack)) {
      const found = await measureStoredFile(
        this.archive.store,
        `${pack.stem}.pack`,
        this.archive.budget.signal,
      );
      this.checksumPassed.set(pack, found !== undefined && `pack-${found.sha256}`.startsWith(pack.name));
    }
    return this.checksumPassed.get(pack)!;
  }

  /** Returns those of the objects that no dropped pack holds. An orphan may hold copies of what a prune has since dropped. */
  private async withoutDropped(objects: ObjectSubset): Promise<ObjectSubset> {
    let rest = objects;
    for (const pack of await this.droppedPacks()) rest = this.without(rest, await this.indexOf(pack));
    return rest;
  }

  /**
   * Whether this is a metadata archive, and each file in its unlisted packs is live or dropped. It asks this of them all,
   * since a repair needs the commits and trees of one pack to recover the files of the next. A brief sweep does not ask.
   */
  private async haveNoFileOfTheirOwn(): Promise<boolean> {
    const { archive } = this;
    if (!archive.isMetadata || !this.mayDrop || this.maxEntries < Infinity) return false;
    const dropped = await this.droppedPacks();
    for (const pack of this.unlisted) {
      if (dropped.includes(pack) || !mayHoldObjects(archive, pack)) continue;
      // A stored idx gives no types.
      const index = await this.indexAfresh(pack);
      if (!index) return false;
      const { positions } = await this.withoutDropped((await this.findHolders(index)).rest);
      if (positions.some((position) => index.typeAt(position) === "blob")) return false;
    }
    return true;
  }

  /** Returns those of the objects that `other` lacks. */
  private without({ index, positions }: ObjectSubset, other: PackIndex | undefined): ObjectSubset {
    const width = idBytes(this.archive.format);
    return {
      index,
      positions: positions.filter((at) => (other?.positionOf(index.ids, at * width) ?? -1) < 0),
    };
  }

  private indexOf(pack: PackRecord | UnlistedPack): Promise<PackIndex | undefined> {
    if (!this.indexes.has(pack)) this.indexes.set(pack, this.readIndex(pack));
    return this.indexes.get(pack)!;
  }

  /** Reads a pack's index, or makes one for an unlisted pack that has none. Returns undefined if neither works. */
  private async readIndex(pack: PackRecord | UnlistedPack): Promise<PackIndex | undefined> {
    const { archive } = this;
    if (!("stem" in pack)) {
      const { idx, types } = await readIndexFiles(archive.store, pack);
      return new PackIndex(idx, types, archive.format);
    }
    return (await readStoredIndex(archive, pack)) ?? this.indexAfresh(pack);
  }

  /** Downloads and indexes a pack. Returns undefined if it is damaged, or too large for the scratch disk. */
  private async indexAfresh(pack: UnlistedPack): Promise<PackIndex | undefined> {
    const { archive } = this;
    const bytes = pack.files.reduce((sum, file) => sum + file.bytes, 0);
    if (bytes > (await archive.budget.scratchRoom()).bytes) return undefined;
    const copied = await archive.scratch.withDir((dir) => copyAndIndex(archive, pack, dir));
    return copied === "damaged" ? undefined : copied?.index;
  }

  /** Finds the dropped packs. An unlisted pack that any log entry names was retired, if only by a lost entry. */
  private async findDropped(): Promise<UnlistedPack[]> {
    const { store, state, budget } = this.archive;
    const unnamed = new Set(this.unlisted.flatMap(({ name, isQuarantined }) => (isQuarantined ? [] : name)));
    let expected = knownSha256(state.entrySha256);
    const oldest = Math.max(1, state.entry - this.maxEntries);
    for await (const { stored } of readEntries(store, state.entry, oldest, -1)) {
      // Stop at a readable entry outside the hash chain. It is from another history, and earlier ones may be too.
      if (unnamed.size === 0 || (stored && expected && stored.sha256 !== expected)) break;
      budget.require();
      expected = stored && previousSha256(stored.entry);
      const { added = [], retired = [] } = stored?.entry.packs ?? {};
      for (const { name } of [...added, ...retired]) unnamed.delete(name);
    }
    // No snapshot is in doubt, so those that the quarantine served are whole again or have expired. Even so, its
    // packs count as dropped only after a prune, since nothing else may drop objects.
    return this.unlisted.filter(({ name, isQuarantined }) =>
      isQuarantined ? hasExpiredAny(state) : !unnamed.has(name),
    );
  }
}
