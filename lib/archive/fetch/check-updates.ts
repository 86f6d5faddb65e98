/** The decisions about ref updates that need the fetched objects: tags to follow, branch types and fast-forwards. */
import { PackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { clashesWith, type RefName } from "../../git/ref-name.ts";
import type { RefUpdate } from "../log/format.ts";
import { type CommitGraph, isFastForward } from "./commit-graph.ts";
import type { FetchContext } from "./context.ts";
import type { IncomingPack } from "./incoming-pack.ts";
import type { FetchPlan, RefUpdates } from "./plan.ts";
import { isExcluded, type Selection } from "./select.ts";

/** Returns updates that create the unselected annotated tags whose objects are at hand, as `git fetch` does. */
export async function followedTags(
  { base, listing, request, selection }: FetchPlan,
  objects: Pick<IncomingPack, "lacking">,
): Promise<RefUpdates> {
  const names = new Set([...selection.refs.keys(), ...base.refs.keys()]);
  const clashes = clashesWith(names);
  const isTaken = (name: RefName): boolean => names.has(name) || clashes(name);
  const tags = [...listing.refs].filter(
    ([name, { peeled }]) =>
      peeled && name.startsWith("refs/tags/") && !isTaken(name) && !isExcluded(name, request.refspecs),
  );
  const absent = new Set(await objects.lacking(tags.map(([, { id }]) => id)));
  const present = tags.filter(([, { id }]) => !absent.has(id));
  return new Map(present.map(([name, { id, peeled }]) => [name, { old: null, new: id, peeled }]));
}

/** Throws if a refspec maps a tag, tree or blob to a branch. Git would refuse such a branch at restore. */
export async function assertBranchesAreCommits(
  { refs }: Selection,
  updates: RefUpdates,
  graph: CommitGraph,
): Promise<void> {
  for (const [name, { source = name, id }] of refs) {
    const becomesBranch = name.startsWith("refs/heads/") && !source.startsWith("refs/heads/");
    if (!becomesBranch || !updates.has(name) || (await graph.get(id))) continue;
    throw new PackvaultError(
      "usage",
      `${printable(source)} is not a commit, so it cannot be the branch ${printable(name)}`,
      { remedy: "Map it to a name under refs/tags/." },
    );
  }
}

/**
 * Returns the updates to commit. One that moves a tag, or is no fast-forward, is marked as forced if its refspec has
 * `+`. Otherwise it is left out, and `refusal` is the error that names it.
 */
export async function checkFastForwards(
  { options }: FetchContext,
  selection: Selection,
  wanted: RefUpdates,
  graph: CommitGraph,
  pack: IncomingPack | undefined,
): Promise<{ updates: RefUpdates; refusal?: PackvaultError }> {
  const updates = new Map<RefName, RefUpdate>(wanted);
  const refused: RefName[] = [];
  const isLocal = (id: Oid): boolean => pack?.holds(id) ?? false;
  for (const [name, update] of wanted) {
    if (!update.old || !update.new) continue;
    options.signal?.throwIfAborted();
    if (!name.startsWith("refs/tags/") && (await isFastForward(graph, update.old, update.new, isLocal)))
      continue;
    if (selection.refs.get(name)!.force ?? true) updates.set(name, { ...update, forced: true });
    else refused.push(name);
  }
  for (const name of refused) updates.delete(name);
  return { updates, refusal: refused.length > 0 ? refusalOf(refused) : undefined };
}

function refusalOf(names: RefName[]): PackvaultError {
  const others = names.length > 1 ? ` (and ${count(names.length - 1, "other ref")})` : "";
  return new PackvaultError(
    "non-fast-forward",
    `${printable(names[0]!)}${others} was not archived: the update is not a fast-forward`,
    { remedy: "Put + before the refspec to take it; the old state stays in an earlier snapshot." },
  );
}
