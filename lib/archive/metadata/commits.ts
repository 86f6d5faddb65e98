/** The commits of a metadata archive: how they are encoded and read, and how one becomes a snapshot. */
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { type GitObject, parseCommit } from "../../git/object.ts";
import type { Refs } from "../../git/refs.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { encodeFullEntry, writeFullEntries } from "../../pack/format/pack-writer.ts";
import { type IndexedPack, indexPackFile } from "../../pack/index/index-pack.ts";
import { damaged } from "../log/document.ts";
import type { Change, RefUpdate } from "../log/format.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { ArchivedObjects } from "../packs/archived-objects.ts";
import type { GraphPack, PackGraph } from "../packs/pack-graph.ts";
import { uploadPack } from "../packs/pack-upload.ts";

/** The only branch. */
export const metadataBranch = "refs/heads/main";

export type ObjectReader = Pick<ArchivedObjects, "read">;

export interface MetadataCommit {
  tree: Oid;
  parent?: Oid;
  time: Date;
  subject: string;
  /** The snapshot that the commit stays with. It is the trailer `Snapshot`. */
  snapshot: number;
}

/** The snapshot that the next log entry is to be. */
export interface NextSnapshot {
  tip: Oid;
  /** What it has besides the objects of the live packs. */
  objects: ReadonlyMap<Oid, GitObject>;
  /** Its history is not that of the snapshot before with a commit added. */
  isRewrite?: boolean;
  /** Its history has the commits of snapshots that a purge or damage has cost, and they stay as long as it does. */
  replacesEarlier?: true;
}

/** Returns the id of a snapshot's commit. */
export function tipOf({ refs }: { refs: Refs }): Oid | undefined {
  return refs.get(metadataBranch)?.id;
}

export function encodeCommit({ tree, parent, time, subject, snapshot }: MetadataCommit): GitObject {
  const signature = `packvault <packvault@invalid> ${Math.floor(time.getTime() / secondMs)} +0000`;
  const header = `tree ${tree}\n${parent ? `parent ${parent}\n` : ""}author ${signature}\ncommitter ${signature}\n`;
  return { type: "commit", data: Buffer.from(`${header}\n${subject}\n\nSnapshot: ${snapshot}\n`) };
}

export async function readCommit(
  { format }: { format: ObjectFormat },
  archived: ObjectReader,
  id: Oid,
): Promise<MetadataCommit> {
  const object = await archived.read(id);
  if (object?.type !== "commit") throw damaged(`no live pack holds commit ${id}`);
  const { tree, parents, time } = parseCommit(object.data, format);
  const [, subject = "", snapshot = 0] = /\n\n(.*)\n\nSnapshot: (\d+)\n$/.exec(object.data.toString()) ?? [];
  return { tree, parent: parents[0], time: new Date(time * secondMs), subject, snapshot: Number(snapshot) };
}

/** Returns the id of the latest snapshot's tree, if it has a commit. */
export async function latestTree(archive: OpenArchive, objects: ObjectReader): Promise<Oid | undefined> {
  const tip = tipOf(archive.state);
  return tip && (await readCommit(archive, objects, tip)).tree;
}

/**
 * Stores a snapshot's objects as a pack, and commits it on `base`. The pack is indexed and its links are checked, as for
 * a fetch. Throws `conflict` if another run has committed first.
 */
export async function commitSnapshot(
  archive: OpenArchive,
  archived: ArchivedObjects,
  base: State,
  next: NextSnapshot & Pick<Change, "lfs" | "removedFiles">,
): Promise<void> {
  const added = await archive.scratch.withDir(async (dir) => {
    const indexed = await writePackOf(archive, next, dir);
    const [link] = await archived.brokenLinks(indexed.outside);
    if (link) throw damaged(`no live pack holds ${link.type} ${link.id}`);
    const record = await uploadPack(archive, indexed);
    archived.remember(record, indexed);
    return record;
  });
  const { lfs, removedFiles } = next;
  await archive.commit(base, {
    ...snapshotChange(base, next),
    packs: { added: [added], retired: [] },
    lfs,
    removedFiles,
  });
}

/** Returns the change that moves the branch. It removes any other ref, which only an unfinished repair leaves. */
export function snapshotChange(base: State, { tip, isRewrite, replacesEarlier }: NextSnapshot): Change {
  const refs: Record<string, RefUpdate> = {};
  for (const [name, { id }] of base.refs) refs[name] = { old: id, new: null, excluded: true };
  const old = tipOf(base) ?? null;
  // `forced` would say that the source has lost history, and call for an alert.
  refs[metadataBranch] = { old, new: tip, ...(old && isRewrite && { oldUnknown: true }) };
  return {
    kind: "snapshot",
    refs,
    replacesEarlier,
    ...(!base.head && { head: { old: null, new: { target: metadataBranch } } }),
  };
}

/** Adds a snapshot's objects to a graph, as a pack in the scratch directory `dir`. Nothing is stored. */
export async function addToGraph(
  archive: OpenArchive,
  graph: PackGraph,
  next: NextSnapshot,
  dir: string,
): Promise<GraphPack> {
  const { path, idx, types, bytes } = await writePackOf(archive, next, dir);
  return graph.add({ path, index: new PackIndex(idx, types, archive.format) }, { path, bytes });
}

async function writePackOf(
  archive: OpenArchive,
  { tip, objects }: NextSnapshot,
  dir: string,
): Promise<IndexedPack> {
  if (!objects.has(tip)) throw new PackvaultError("internal", "a snapshot's commit is not in its pack");
  const entries = new Map(Array.from(objects, ([id, object]) => [id, encodeFullEntry(object)]));
  const { path } = writeFullEntries(entries, join(dir, "metadata.pack"), archive.format);
  return indexPackFile(path, { ...archive.indexOptions(dir), threads: 1 });
}
