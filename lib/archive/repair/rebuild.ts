/** Replaces damaged packs, so that every link in a live pack leads to an archived object again. */
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { parseTag, typeCodes } from "../../git/object.ts";
import type { Ref } from "../../git/refs.ts";
import type { LocalObjects, LocalPack } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { recordPointers } from "../lfs/records.ts";
import { hasExpiredAny } from "../log/expiry.ts";
import type { Change } from "../log/format.ts";
import { isInDoubt, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { countDropped, findKept, Roots, storeKept } from "../packs/kept-objects.ts";
import { type CopiedPack, withObjects } from "../packs/local-packs.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { changeBetween } from "../snapshots/lost-entries.ts";
import { quarantineObjects } from "./quarantine.ts";

/**
 * Uploads the objects of `packs` that the surviving snapshots need. Returns the change that makes the new packs live,
 * and the actions taken. `retried` are snapshots that an earlier repair recorded as lost.
 */
export function rebuildPacks(
  archive: OpenArchive,
  packs: (LocalPack | CopiedPack)[],
  retried: readonly number[],
): Promise<{ change: Omit<Change, "kind">; actions: string[] }> {
  const { state } = archive;
  return withObjects(archive, packs, async (objects) => {
    const latest = state.snapshot?.number ?? 0;
    const isLatestLost = state.lost.snapshots.includes(latest) || !state.snapshot;
    const trial = new Reachable(objects);
    const isWhole = (id: Oid, shallow = state.shallow): boolean => trial.walk([id], shallow).length === 0;
    // If the latest snapshot is whole again, take its refs from the log. An earlier repair may have dropped some of
    // them from the state, or guessed them.
    const wanted = retried.includes(latest) && !isLatestLost ? await viewOf(archive, latest, objects) : state;
    // Drop each ref whose history is not whole. A fetch offers the refs as haves, so the source would never send what
    // such a ref lacks.
    const refs = new Map([...wanted.refs].filter(([, { id }]) => !isLatestLost || isWhole(id)));
    const head =
      wanted.head && "id" in wanted.head && isLatestLost && !isWhole(wanted.head.id) ? null : wanted.head;

    const current = { refs, head, shallow: state.shallow };
    const roots = new Roots(current);
    for await (const { number, view, newTips } of keptSnapshots(archive)) {
      if (view && !state.lost.snapshots.includes(number)) roots.add(newTips, view.shallow);
    }
    const kept = findKept(archive, roots, objects, { isWhole: (id) => isWhole(id, [...roots.shallowInAny]) });

    const staying = packs.filter(
      (pack): pack is CopiedPack => "record" in pack && !pack.suspect && countDropped(pack, kept) === 0,
    );
    const added = await storeKept(
      archive,
      packs.filter((pack) => !staying.some((other) => other === pack)),
      staying,
      kept.reachable,
    );
    const retired = state.packs.filter((record) => !staying.some((pack) => pack.record === record));
    const actions: string[] = [];
    if (retired.length > 0) actions.push(`Replaced ${count(retired.length, "pack")} with ${added.length}.`);
    // After a prune, quarantine objects from live packs only. An unlisted pack may hold a secret that was purged.
    const remains = hasExpiredAny(state) ? packs.filter((pack) => "record" in pack) : packs;
    if (isInDoubt(state))
      actions.push(
        ...(await withObjects(archive, remains, (rest) => quarantineObjects(archive, rest, kept.reachable))),
      );
    if (refs.size < wanted.refs.size)
      actions.push(`Dropped ${count(wanted.refs.size - refs.size, "ref")} whose history is no longer whole.`);
    const change = {
      packs: { added, retired },
      ...changeBetween(state, current),
      // Record the LFS pointers again, in case their records were in a lost log entry.
      lfs: recordPointers(archive, kept.reachable.lfsPointers()),
      step: null,
      ...kept.shallowChange,
    };
    return { change, actions };
  });
}

/** Returns a snapshot's view with the peeled id of each tag, which rewinding the log does not give. */
async function viewOf(archive: OpenArchive, snapshot: number, objects: LocalObjects): Promise<View> {
  const peel = (id: Oid): Oid => {
    const place = objects.locate(id)!;
    return objects.typeAt(place) === typeCodes.tag
      ? peel(parseTag(objects.readAt(place).data, archive.format).id)
      : id;
  };
  const refTo = (id: Oid): Ref => (peel(id) === id ? { id } : { id, peeled: peel(id) });
  for await (const { number, view } of keptSnapshots(archive)) {
    if (number === snapshot && view)
      return { ...view, refs: new Map([...view.refs].map(([name, { id }]) => [name, refTo(id)])) };
  }
  return archive.state;
}
