/** Applies the refspecs to reported pushes, which name refs as the source does. No I/O. */
import { isOid, type Oid } from "../../../git/object-id.ts";
import type { Push } from "../../../git/push.ts";
import { isValidRefName, type RefName } from "../../../git/ref-name.ts";
import { headTarget, type Ref } from "../../../git/refs.ts";
import { mapGlob } from "../../../git/refspec.ts";
import type { FetchPlan } from "../plan.ts";
import { isExcluded } from "../select.ts";

/** A push to a ref that the archive takes. `ref` is the name in the archive. */
export interface SelectedPush extends Push {
  /** Whether the ref's refspec allows an update that is no fast-forward. */
  force: boolean;
  origin: "delivery" | "history";
}

/** Returns the pushes to selected refs. One whose ids are not of the repository's object format is left out. */
export function selectPushes(
  pushes: readonly Push[],
  origin: SelectedPush["origin"],
  { request: { refspecs }, selection, listing, base }: FetchPlan,
): SelectedPush[] {
  const globs = refspecs.filter((spec) => spec.kind === "glob");
  // Which ref a plain name or HEAD means depends on the listing, so those are looked up in the selection.
  const named = refspecs.some(({ kind }) => kind === "name") ? [...selection.refs] : [];
  const headBranch = headTarget(listing.head);
  return pushes.flatMap((push) => {
    const isUsable = [push.old, push.new].every((id) => !id || isOid(id, listing.objectFormat));
    if (!isUsable || isExcluded(push.ref, refspecs)) return [];
    const forceOf = new Map<RefName, boolean>();
    for (const { source, destination, force } of globs) {
      const name = mapGlob(push.ref, source, destination);
      if (name && isValidRefName(name) && !forceOf.has(name)) forceOf.set(name, force);
    }
    for (const [name, { source = name, force = true }] of named)
      if ((source === "HEAD" ? headBranch : source) === push.ref) forceOf.set(name, force);
    return Array.from(forceOf, ([ref, force]) => ({
      ...push,
      ref,
      old: unpeeled(push.old, base.refs.get(ref)),
      new: unpeeled(push.new, selection.refs.get(ref)),
      force,
      origin,
    }));
  });
}

/** Returns an annotated tag's own id in place of its commit's, which is all that forges give for some tags. */
function unpeeled<Id extends Push["old"]>(id: Id, tag: Ref | undefined): Id | Oid {
  return id && id === tag?.peeled ? tag.id : id;
}

/** Returns when a push was made or reported. One without a time counts as the newest. */
export function timeOf({ time }: Push): number {
  return time ? Date.parse(time) : Number.MAX_SAFE_INTEGER;
}
