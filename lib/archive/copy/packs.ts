/** Stores in the copy the packs that some snapshots need, ahead of the log entry that lists them. */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { idBytes, type Oid, sha256 } from "../../git/object-id.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey, packParts } from "../log/keys.ts";
import { snapshotPacks, type State, tipsOf } from "../log/state.ts";
import type { FinishedPack } from "../packs/pack-upload.ts";
import { withSubsets } from "../packs/pack-subset.ts";
import { recordOf } from "../packs/stored-file.ts";
import { type CopyContext, onCopy } from "./context.ts";
import type { OriginalFile } from "./file-sender.ts";
import { pointersOf } from "./lfs.ts";
import { findNewObjects } from "./new-objects.ts";
import type { NextView } from "./original-entries.ts";
import { shallowBoundary } from "./shallow.ts";

export interface SentPacks {
  added: PackRecord[];
  /** The LFS objects that they point at. */
  pointers: LfsPointer[];
  /** The commits in the copy, old or new, whose parents it may lack. */
  cut: Oid[];
}

/** Starts a copy with the original's live packs as they are, which hold every kept snapshot. */
export async function sendLivePacks(context: CopyContext, views: readonly NextView[]): Promise<SentPacks> {
  const { state } = context.original;
  const added = await sendWhole(context, snapshotPacks(state));
  await context.sender.assertArrived(added.flatMap((pack) => filesOf(pack)));
  const stops = new Set((await shallowBoundary(context, views)).stops);
  return { added, pointers: pointersOf(state), cut: state.shallow.filter((id) => stops.has(id)) };
}

/** Sends the objects that `views` reach and the copy lacks. `likely` are the packs that came with those snapshots. */
export async function sendNewObjects(
  context: CopyContext,
  views: readonly NextView[],
  likely: readonly PackRecord[],
): Promise<SentPacks> {
  const { original, copy, inCopy, sender } = context;
  const { stops, parents } = await shallowBoundary(context, views);
  const wanted = new Set(parents);
  for (const { moved, head } of views) {
    for (const id of moved.values()) if (id) wanted.add(id);
    if (head && "id" in head) wanted.add(head.id);
  }
  for (const id of tipsOf(copy.state)) wanted.delete(id);
  const tips = await onCopy(copy, inCopy.lacking([...wanted]));
  const found = await findNewObjects(context, tips, stops, tips.length > 0 ? likely : []);
  const added = await sendWhole(context, found.whole);
  for (const { pack, positions } of found.parts)
    await withSubsets(
      original,
      pack,
      positions,
      async (subset) => void added.push(await sendSubset(context, subset)),
    );
  await sender.assertArrived(added.flatMap((pack) => filesOf(pack)));
  const shallow = new Set(copy.state.shallow);
  return {
    added,
    pointers: found.pointers,
    cut: stops.filter((id) => shallow.has(id) || found.includes(id)),
  };
}

async function sendWhole({ copy, sender }: CopyContext, packs: readonly PackRecord[]): Promise<PackRecord[]> {
  const { state } = copy;
  const added = packs.map((pack) => ({
    ...pack,
    name: state.entry === 0 ? pack.name : nameIn(state, pack.pack.sha256),
  }));
  await sender.send(await sender.unsent(added.flatMap((pack, nth) => filesOf(pack, packs[nth]!.name))));
  return added;
}

async function sendSubset({ copy, sender }: CopyContext, subset: FinishedPack): Promise<PackRecord> {
  const { path, bytes, sha256, objectCount: objects, expandedBytes, idx, types } = subset;
  const record: PackRecord = {
    name: nameIn(copy.state, sha256),
    objects,
    pack: { bytes, sha256 },
    idx: recordOf(idx),
    types: recordOf(types),
    ...(expandedBytes ? { expandedBytes } : {}),
  };
  const files = filesOf(record).map((file, nth) => ({ ...file, content: [path, idx, types][nth]! }));
  for (const file of await sender.unsent(files)) await sender.store(file, file.content);
  return record;
}

/**
 * Returns the name for a pack that the entry after `base` is to add. A run that resumes finds its files under the same
 * name. After any other entry the name differs, so a key that a sweep deletes is never used again (invariant 6).
 */
function nameIn(base: State, packSha256: string): string {
  return `pack-${sha256(`${base.entrySha256} ${packSha256}`).slice(0, 2 * idBytes(base.objectFormat))}`;
}

/** Returns the three files of a pack in the copy, which has the name `originalName` in the original. */
export function filesOf(pack: PackRecord, originalName = pack.name): OriginalFile[] {
  return packParts.map((part) => ({
    ...pack[part],
    key: packKey(pack.name, part),
    from: packKey(originalName, part),
  }));
}
