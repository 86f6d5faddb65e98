/**
 * The `compact` operation, and the compaction that follows a fetch. Both merge small packs into larger ones, and store
 * the versions of a file that came in different pushes as deltas.
 */
import { hasCode, PackvaultError, toPackvaultError } from "../base/errors.ts";
import { MiB } from "../base/limits.ts";
import { count, formatBytes } from "../base/text.ts";
import type { PackRecord } from "./log/format.ts";
import type { ArchiveName } from "./log/location.ts";
import { StatusFile } from "./log/status-file.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { CommonOptions, RunOptions } from "./open/options.ts";
import type { CompactResult } from "./open/results.ts";
import { saveStatus, storedBytes } from "./open/status.ts";
import { ArchivedObjects } from "./packs/archived-objects.ts";
import { packsDue, packsToMerge, sizeOf } from "./packs/merge-plan.ts";
import { uploadPack } from "./packs/pack-upload.ts";

const maxAutomaticBytes = 256 * MiB;
const maxBriefBytes = 16 * MiB;
/** How fast packs are downloaded, merged, checked and uploaded, at a cautious estimate. */
const bytesPerMs = 4000;

/**
 * Merges small packs, until each is at least twice the size of all smaller ones together. It also rewrites any other
 * pack that new deltas make smaller.
 */
export function compact(
  name: ArchiveName,
  options: CommonOptions & { maxPackBytes?: number },
): Promise<CompactResult> {
  return withOpenArchive(name, options, async (archive) => {
    await archive.loadExisting();
    const before = archive.state.packs;
    const status = await new StatusFile(archive.store).read();
    const compactor = new Compactor(
      archive,
      Array.isArray(status.deltasSearched) ? status.deltasSearched : [],
    );
    const isWhole = await compactor.run();
    const left = isWhole ? await compactor.whyLeft() : undefined;
    await compactor.save();
    if (left?.isMerge && compactor.rewrites === 0) throw left.error;
    if (left)
      archive.warn(`Some packs stay ${left.isMerge ? "apart" : "as they are"}: ${left.error.message}`);
    if (archive.state.progress)
      archive.warn("A fetch in steps is under way; packs are compacted when it has finished");
    const after = archive.state.packs;
    return {
      ...archive.located,
      status: !isWhole ? "partial" : compactor.rewrites > 0 ? "compacted" : "unchanged",
      packsBefore: before.length,
      packsAfter: after.length,
      bytesBefore: storedBytes(before),
      bytesAfter: storedBytes(after),
    };
  });
}

/** One `compact` operation. */
class Compactor {
  rewrites = 0;
  private readonly archived: ArchivedObjects;
  /** The names of the packs that this operation has searched for deltas to the end. */
  private readonly searched = new Set<string>();
  /** The names of the packs whose search ran out of time, and had found too little. */
  private readonly abandoned = new Set<string>();

  constructor(
    private readonly archive: OpenArchive,
    private readonly searchedBefore: string[],
  ) {
    this.archived = new ArchivedObjects(archive);
  }

  /** Rewrites packs until no more would gain. Returns false if the time ran out. */
  async run(): Promise<boolean> {
    const { archive } = this;
    const hasEnded = await archive.budget.finishes(async () => {
      while (await archive.retrying(() => this.step()));
    });
    if (!hasEnded || this.abandoned.size === 0) return hasEnded;
    // Another run helps only if this one spent some of its time on other packs.
    if (this.rewrites > 0 || this.searched.size > 0) return false;
    archive.warn("The time limit is too short to look for deltas in every pack. Raise it, or leave it out.");
    return true;
  }

  /** Publishes the new packs, and notes which packs a later `compact` need not read. */
  async save(): Promise<void> {
    const { archive, searched } = this;
    if (this.rewrites > 0) {
      await archive.publish();
      await archive.retrying(() => this.archived.saveIndexCache());
    } else if (searched.size === 0) return;
    const deltasSearched = archive.state.packs
      .map(({ name }) => name)
      .filter((name) => this.isSearched(name));
    await saveStatus(archive, undefined, () => ({ deltasSearched }));
  }

  /** Returns an error if the scratch disk is too small for a merge, or else for a pack that was never searched. */
  async whyLeft(): Promise<{ error: PackvaultError; isMerge: boolean } | undefined> {
    const { budget, options } = this.archive;
    const group = this.nextGroup(options.maxPackBytes ?? Infinity);
    const [needed, isMerge] = [2 * storedBytes(group), group.length > 1];
    const room = await budget.scratchRoom();
    if (needed <= room.bytes) return undefined;
    const work = isMerge ? "merging the packs" : "looking for deltas in a pack";
    const problem = `${work} needs ${formatBytes(needed)}, more than ${room.limit}`;
    return { error: new PackvaultError("too-large", problem, room), isMerge };
  }

  /** Works on the next group of packs. Returns false if there is none. */
  private async step(): Promise<boolean> {
    const group = this.nextGroup(await roomToMerge(this.archive));
    if (group.length === 0) return false;
    const { added, isWhole } = await replace(this.archive, this.archived, group);
    if (added) this.rewrites++;
    if (isWhole) this.searched.add((added ?? group[0]!).name);
    else if (!added) this.abandoned.add(group[0]!.name);
    return true;
  }

  /** Returns the packs to merge within `room` bytes or, if there are none, the smallest that is yet to be searched. */
  private nextGroup(room: number): PackRecord[] {
    const { state } = this.archive;
    const group = packsToMerge(state, room);
    if (group.length > 0 || state.progress) return group;
    return state.packs
      .filter((pack) => sizeOf(pack) <= room && !this.isSearched(pack.name) && !this.abandoned.has(pack.name))
      .sort((a, b) => sizeOf(a) - sizeOf(b))
      .slice(0, 1);
  }

  private isSearched(name: string): boolean {
    return this.searched.has(name) || this.searchedBefore.includes(name);
  }
}

/**
 * Merges packs if enough have gathered. The snapshot is safe without that, so a failure is only a warning, unless it
 * shows damage. Returns true if a brief run has left a compaction that is due.
 * @internal
 */
export async function compactAfterFetch(
  archive: OpenArchive,
  archived: ArchivedObjects,
  { mayDelete = true, isBrief }: Pick<RunOptions, "mayDelete" | "isBrief">,
): Promise<boolean> {
  try {
    const maxBytes = Math.min(
      isBrief ? maxBriefBytes : maxAutomaticBytes,
      archive.budget.leftMs * bytesPerMs,
    );
    await compactIfDue(archive, archived, mayDelete, maxBytes);
    return Boolean(isBrief) && packsDue(archive.state, maxAutomaticBytes).length > 0;
  } catch (error) {
    if (archive.options.signal?.aborted) throw error;
    if (isBrief && (archive.budget.isTimeUp(error) || hasCode(error, "too-large"))) return true;
    if (hasCode(error, "conflict") || archive.budget.isTimeUp(error)) return false;
    if (!hasCode(error, "damaged"))
      archive.warn(`Packs were not compacted: ${toPackvaultError(error).message}`);
    // A pack that is gone is no damage if another run has replaced it since.
    else if (!(await archive.refresh())) throw error;
    return false;
  }
}

async function compactIfDue(
  archive: OpenArchive,
  archived: ArchivedObjects,
  mayDelete: boolean,
  maxBytes: number,
): Promise<void> {
  // Most runs end here, without a look at the scratch disk.
  if (packsDue(archive.state, maxBytes).length === 0) return;
  const group = packsDue(archive.state, Math.min(maxBytes, await roomToMerge(archive)));
  if (group.length === 0) return;
  await replace(archive, archived, group);
  // Delete the packs that earlier compactions retired. Where no maintain function runs, nothing else would.
  if (mayDelete) await (await import("./sweep.ts")).sweepArchive(archive, { isBrief: true });
}

/** Returns how many bytes of packs can be merged within the limits on scratch space and pack size. */
async function roomToMerge({ budget }: OpenArchive): Promise<number> {
  return Math.min((await budget.scratchRoom()).bytes / 2, (await budget.packRoom()).bytes);
}

/**
 * Stores one pack with all the objects of `retired`, and commits an entry that puts it in their place. A single pack
 * stays if it would not shrink. `isWhole` is false if the search for deltas ran out of time.
 */
async function replace(
  archive: OpenArchive,
  archived: ArchivedObjects,
  retired: PackRecord[],
): Promise<{ added?: PackRecord; isWhole: boolean }> {
  const base = archive.state;
  const [{ copyIntactPacks }, { repack }] = await Promise.all([
    import("./packs/local-packs.ts"),
    import("./packs/rewrite.ts"),
  ]);
  return archive.scratch.withDir(async (dir) => {
    const packs = await copyIntactPacks(archive, retired, dir);
    const { pack, isWhole } = await repack(archive, packs, dir);
    if (!pack) return { isWhole };
    const added = await uploadPack(archive, pack);
    archived.remember(added, pack);
    await archive.commit(base, { kind: "compact", packs: { added: [added], retired } });
    const verb = retired.length > 1 ? "Merged" : "Rewrote";
    archive.report({ kind: "detail", message: `${verb} ${count(retired.length, "pack")}` });
    return { added, isWhole };
  });
}
