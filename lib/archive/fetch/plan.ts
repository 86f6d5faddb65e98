/** Compares a listing of the source with the archive, and decides what to fetch. No I/O. */
import { printable } from "../../base/text.ts";
import { type Oid, sha256 } from "../../git/object-id.ts";
import { isBranchOrTag, type RefName } from "../../git/ref-name.ts";
import { isSameHead } from "../../git/refs.ts";
import { type Deepen, infiniteDepth, type Listing } from "../../remote/remote.ts";
import type { RefUpdate } from "../log/format.ts";
import type { State } from "../log/state.ts";
import type { RefRequest } from "./request.ts";
import { displacedRefs, select, type Selection } from "./select.ts";
import { deepenFor } from "./shallow.ts";

export type RefUpdates = ReadonlyMap<RefName, RefUpdate>;

interface SourceRef {
  ref: string;
  id: string;
}

export interface FetchPlan {
  /** The state that the plan was made on. */
  base: State;
  listing: Listing;
  request: RefRequest;
  selection: Selection;
  /** The refs that differ between `base` and the selection. */
  updates: RefUpdates;
  /** Whether the latest snapshot already matches the selection. */
  isCurrent: boolean;
  /** Whether to fetch. A current archive can still have steps or interim snapshots to finish, or history that a shallow source lacked. */
  hasWork: boolean;
  /** The ids that the archive must hold afterwards. */
  tips: Oid[];
  /** The shallow request to send, if any. */
  deepen: Deepen | undefined;
}

export function planFetch(base: State, listing: Listing, request: RefRequest): FetchPlan {
  const selection = select(listing, request, base);
  const updates = refUpdates(base, selection);
  const isCurrent =
    updates.size === 0 &&
    isSameHead(selection.head, base.head) &&
    hasWholeSnapshot(base) &&
    isDeepEnough(base, request.deepen, selection);
  // A source that was shallow can get its history back without moving a ref.
  const mayDeepen = listing.canDeepen && !request.deepen && base.shallowSource.length > 0;
  const hasWork = !isCurrent || Boolean(base.progress ?? base.interim) || mayDeepen;

  const deepen = request.deepen || listing.canDeepen ? deepenFor(base, request.deepen) : undefined;
  const moved = [...updates.values()].flatMap((update) => update.new ?? []);
  // A shallow request applies to every selected ref, moved or not.
  const tips = deepen ? selectedTips(selection) : [...new Set(moved.concat(selection.detached ?? []))];
  return { base, listing, request, selection, updates, isCurrent, hasWork, tips, deepen };
}

/** Returns a warning for each part of the selection that is probably not what was meant. */
export function warningsOf({ base, listing, selection }: FetchPlan): string[] {
  const warnings = displacedRefs(selection, base.refs).map(
    (name) => `${printable(name)} makes way for a ref whose name git cannot hold beside it`,
  );
  if (selection.refs.size === 0 && !selection.detached && (listing.refs.size > 0 || listing.headId))
    warnings.push("The refspecs select none of the source's refs");
  return warnings;
}

/** Returns the selected refs under the names that they have at the source, HEAD first. */
export function selectedRefs({ listing, request, selection }: FetchPlan): SourceRef[] {
  const takesHead = request.isMirror || request.refspecs.some(({ source }) => source === "HEAD");
  const refs = Array.from(selection.refs, ([name, { source = name, id }]) => ({ ref: source, id }));
  const head = takesHead && listing.headId ? [{ ref: "HEAD", id: listing.headId }] : [];
  return head.concat(refs.filter(({ ref }) => ref !== "HEAD"));
}

/** Returns how many of the selected refs are branches or tags at the source. */
export function countBranchesAndTags({ selection }: FetchPlan): number {
  let total = 0;
  for (const [name, { source = name }] of selection.refs) if (isBranchOrTag(source)) total++;
  return total;
}

/** Whether a ref that the archive has already points somewhere new, as after most pushes. */
export function movesArchivedRef({ updates }: FetchPlan): boolean {
  return [...updates.values()].some((update) => update.old && update.new);
}

/** Whether there is a latest snapshot, and no repair has recorded it as lost. */
export function hasWholeSnapshot({ snapshot, lost }: State): boolean {
  return snapshot !== null && !lost.snapshots.includes(snapshot.number);
}

/**
 * Returns a hash of a shallow request and its tips. A snapshot records it, so that a later run with the same hash need
 * not fetch. There is none for `--deepen-relative` or `--shallow-exclude`, whose answer can change with no tip moved.
 */
export function deepenDigest(deepen: Deepen | undefined, selection: Selection): string | undefined {
  if (!deepen || deepen.relative || deepen.exclude?.length) return undefined;
  return sha256(JSON.stringify([deepen.depth, deepen.since, selectedTips(selection).sort()]));
}

function isDeepEnough(base: State, deepen: Deepen | undefined, selection: Selection): boolean {
  if (!deepen || (deepen.depth === infiniteDepth && base.shallow.length === 0)) return true;
  const digest = deepenDigest(deepen, selection);
  return digest !== undefined && digest === base.snapshot?.deepened;
}

function refUpdates({ refs }: State, selection: Selection): RefUpdates {
  const updates = new Map<RefName, RefUpdate>();
  for (const [name, { id, peeled }] of selection.refs) {
    const old = refs.get(name)?.id ?? null;
    if (old !== id) updates.set(name, { old, new: id, peeled });
  }
  for (const name of [...selection.deleted, ...displacedRefs(selection, refs)]) {
    updates.set(name, { old: refs.get(name)!.id, new: null });
  }
  for (const name of selection.excluded) {
    updates.set(name, { old: refs.get(name)!.id, new: null, excluded: true });
  }
  return updates;
}

function selectedTips({ refs, detached }: Selection): Oid[] {
  return [...new Set([...Array.from(refs.values(), ({ id }) => id), ...(detached ? [detached] : [])])];
}
