/** The commits of a metadata archive: how they are encoded and read, and how one becomes a snapshot. */
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import type { Oid } from "../../git/object-id.ts";
import { type GitObject, parseCommit } from "../../git/object.ts";
import type { Refs } from "../../git/refs.ts";
import { encodeFullEntry, writeFullEntries } from "../../pack/format/pack-writer.ts";
import { indexPackFile } from "../../pack/index/index-pack.ts";
import { damaged } from "../log/document.ts";
import type { Change } from "../log/format.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { ArchivedObjects } from "../packs/archived-objects.ts";
import { uploadPack } from "../packs/pack-upload.ts";

/** The only branch. */
export const metadataBranch = "refs/heads/main";

export interface MetadataCommit {
  tree: Oid;
  parent?: Oid;
  time: Date;
  subject: string;
  /** The snapshot that the commit stays with. It is the trailer `Snapshot`. */
  snapshot: number;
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
  { format }: OpenArchive,
  archived: Pick<ArchivedObjects, "read">,
  id: Oid,
): Promise<MetadataCommit> {
  const object = await archived.read(id);
  if (object?.type !== "commit") throw damaged(`no live pack holds commit ${id}`);
  const { tree, parents, time } = parseCommit(object.data, format);
  const [, subject = "", snapshot = 0] = /\n\n(.*)\n\nSnapshot: (\d+)\n$/.exec(object.data.toString()) ?? [];
  return { tree, parent: parents[0], time: new Date(time * secondMs), subject, snapshot: Number(snapshot) };
}

/**
 * Stores `objects` as a pack, and commits a snapshot on `base` whose branch is at `tip`. The pack is indexed and its
 * links are checked, as for a fetch. Throws `conflict` if another run has committed first.
 */
export async function commitSnapshot(
  archive: OpenArchive,
  archived: ArchivedObjects,
  base: State,
  { tip, objects, lfs }: { tip: Oid; objects: ReadonlyMap<Oid, GitObject>; lfs?: Change["lfs"] },
): Promise<void> {
  const added = await archive.scratch.withDir(async (dir) => {
    const entries = new Map(Array.from(objects, ([id, object]) => [id, encodeFullEntry(object)]));
    const { path } = writeFullEntries(entries, join(dir, "metadata.pack"), archive.format);
    const indexed = await indexPackFile(path, { ...archive.indexOptions(dir), threads: 1 });
    const [link] = await archived.brokenLinks(indexed.outside);
    if (link) throw damaged(`no live pack holds ${link.type} ${link.id}`);
    if (!objects.has(tip)) throw new PackvaultError("internal", "a snapshot's commit is not in its pack");
    const record = await uploadPack(archive, indexed);
    archived.remember(record, indexed);
    return record;
  });
  await archive.commit(base, {
    kind: "snapshot",
    refs: { [metadataBranch]: { old: tipOf(base) ?? null, new: tip } },
    ...(!base.head && { head: { old: null, new: { target: metadataBranch } } }),
    packs: { added: [added], retired: [] },
    lfs,
  });
}
