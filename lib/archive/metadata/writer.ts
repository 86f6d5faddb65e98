/** Gathers changes to the files of a metadata archive, and commits them as a snapshot. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { MiB } from "../../base/limits.ts";
import { encodeLfsPointer, type LfsPointer, parseLfsPointer } from "../../git/lfs-pointer.ts";
import type { Oid } from "../../git/object-id.ts";
import type { Change } from "../log/format.ts";
import { lfsKey } from "../log/keys.ts";
import type { State } from "../log/state.ts";
import type { StatusFile } from "../log/status-file.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { announceFirstPack } from "../open/status.ts";
import type { ArchivedObjects } from "../packs/archived-objects.ts";
import { commitSnapshot, latestTree, tipOf } from "./commits.ts";
import { chain, childOf, keptHistory } from "./history.ts";
import { TreeEditor } from "./tree-editor.ts";

/** Changes wait in memory until they are committed, so a commit is due once they come to this. */
const maxPendingBytes = 12 * MiB;
const maxPendingFiles = 12_000;

export class MetadataWriter {
  readonly tree: TreeEditor;
  /** What this writer has committed. */
  readonly totals = { added: 0, changed: 0, removed: 0, snapshots: 0 };
  /** The sizes of the LFS objects that the next commit records, by their ids. */
  private readonly uploaded = new Map<string, number>();
  /** Whether every LFS object that a pointer names is stored, so that no pointer need be read to know that. */
  private readonly hasAllLfs: boolean;

  private constructor(
    private readonly archive: OpenArchive,
    private readonly archived: ArchivedObjects,
    private readonly status: StatusFile,
    /** The tree of the latest snapshot. */
    public treeId: Oid | undefined,
  ) {
    this.tree = new TreeEditor(treeId, archived, archive.format);
    this.hasAllLfs = missingLfsObjects(archive.state) === 0;
  }

  /** Starts from the latest snapshot of a loaded archive. */
  static async open(
    archive: OpenArchive,
    archived: ArchivedObjects,
    status: StatusFile,
  ): Promise<MetadataWriter> {
    return new MetadataWriter(archive, archived, status, await latestTree(archive, archived));
  }

  /** Frees what memory it can, and says whether a commit is needed to free more. */
  isCommitDue(): boolean {
    const { added, changed, bytes } = this.tree.changes;
    return !this.tree.shrink() || bytes > maxPendingBytes || added + changed > maxPendingFiles;
  }

  /** Whether the tree has an LFS file at `path`, and the archive its content. */
  async hasLfsFile(path: string): Promise<boolean> {
    if (this.hasAllLfs) return this.tree.has(path);
    const data = await this.tree.read(path);
    const pointer = data && parseLfsPointer(data);
    return pointer ? this.uploaded.has(pointer.oid) || this.isStored(pointer.oid) : data !== undefined;
  }

  /** Stores the local `file`, whose hash and size `pointer` gives, as an LFS object with a pointer at `path`. */
  async writeLfsFile(path: string, file: string, pointer: LfsPointer, signal: AbortSignal): Promise<void> {
    const { archive, uploaded } = this;
    const { oid, size } = pointer;
    const sweptUntil = this.sweptUntil(oid);
    if (sweptUntil) {
      const problem = `a sweep may still delete it; a run after ${sweptUntil.toISOString()} stores it for good`;
      throw new PackvaultError("missing-object", problem);
    }
    if (size > 0 && !uploaded.has(oid) && !this.isStored(oid)) {
      await this.announce();
      await archive.store.upload(lfsKey(oid), file, { bulk: true, signal });
    }
    if (size > 0) uploaded.set(oid, size);
    await this.tree.write(path, encodeLfsPointer(pointer));
  }

  /** Commits the changes, if there are any. Throws `conflict` if another run has changed the files meanwhile. */
  async commit(): Promise<void> {
    const { archive, tree, totals, uploaded } = this;
    const { added, changed, removed } = tree.changes;
    if (added + changed + removed + uploaded.size === 0 && this.isLatest(this.treeId)) return;
    const built = tree.build();
    const subject = `${added} added, ${changed} changed, ${removed} removed`;
    const { identity } = archive;
    const isSnapshot = !this.isLatest(built.id);
    await this.announce();
    for (let races = 0; ; races++) {
      try {
        const [base, lfs] = [archive.state, this.lfsRecords()];
        if (isSnapshot) await this.commitTree(base, built, subject, lfs);
        else if (lfs) await archive.commit(base, { kind: "lfs", lfs });
        break;
      } catch (error) {
        // Upkeep's entries leave the files as they are, so the changes still apply after one.
        if (!hasCode(error, "conflict")) throw error;
        await archive.recoverFromRace(error, races);
        const hasSameFiles = (await latestTree(archive, this.archived)) === this.treeId;
        if (!hasSameFiles || !(await this.areUploadsStillThere())) throw error;
        archive.identifyAs(identity);
      }
    }
    if (isSnapshot) totals.snapshots++;
    totals.added += added;
    totals.changed += changed;
    totals.removed += removed;
    uploaded.clear();
    tree.reset((this.treeId = built.id));
  }

  private async commitTree(
    base: State,
    built: ReturnType<TreeEditor["build"]>,
    subject: string,
    lfs: Change["lfs"],
  ): Promise<void> {
    const { archive, archived, tree } = this;
    const own = { tree: built.id, time: archive.now(), subject, snapshot: base.entry + 1 };
    const kept = await keptHistory(archive, archived);
    const next = kept
      ? chain([...kept, own], archive.format, built.objects)
      : childOf(tipOf(base), own, archive.format, built.objects);
    await commitSnapshot(archive, archived, base, {
      ...next,
      lfs,
      removedFiles: tree.changes.removed || undefined,
    });
  }

  /** Whether the latest snapshot has this tree, and restores. */
  private isLatest(treeId: Oid | undefined): boolean {
    const { snapshot, lost } = this.archive.state;
    return (
      treeId !== undefined &&
      treeId === this.treeId &&
      !!snapshot &&
      !lost.snapshots.includes(snapshot.number)
    );
  }

  private lfsRecords(): Change["lfs"] {
    const fresh = [...this.uploaded].filter(([oid]) => !this.isStored(oid));
    if (fresh.length === 0) return undefined;
    return Object.fromEntries(fresh.map(([oid, size]) => [oid, { state: "stored", size }]));
  }

  /** After a lost race: whether no sweep has deleted, or is about to delete, an object that is yet to be recorded. */
  private async areUploadsStillThere(): Promise<boolean> {
    for (const oid of this.uploaded.keys())
      if (this.sweptUntil(oid) || !(await this.archive.store.stat(lfsKey(oid)))) return false;
    return true;
  }

  private isStored(oid: string): boolean {
    return this.archive.state.lfs.get(oid)?.state === "stored";
  }

  /** Returns until when a sweep's request to delete an object may still be on its way, if that is in the future. */
  private sweptUntil(oid: string): Date | undefined {
    const { state, graceMs, now } = this.archive;
    const record = state.lfs.get(oid);
    const untilMs = record?.state === "deleting" ? Date.parse(record.at) + graceMs : 0;
    return untilMs > now().getTime() ? new Date(untilMs) : undefined;
  }

  private async announce(): Promise<void> {
    const { archive, status } = this;
    if (archive.state.packs.length === 0 && !(await status.read()).awaitsFirstEntry)
      await announceFirstPack(archive, status);
  }
}

/** Returns how many LFS objects a repair has found lost. */
export function missingLfsObjects({ lfs }: State): number {
  return [...lfs.values()].filter(({ state }) => state === "missing").length;
}
