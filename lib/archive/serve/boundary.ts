/** Works out where the history of a fetch ends: at the archive's shallow commits, the receiver's, or a depth. */
import { mapParallel } from "../../base/parallel.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { type GitObject, parseCommit, parseTag } from "../../git/object.ts";
import { tipsOf } from "../log/state.ts";
import type { Outgoing, ServeContext } from "./request.ts";

/** Reads an archived object. Returns undefined if there is none. */
export type ReadArchived = (id: Oid) => Promise<GitObject | undefined> | GitObject | undefined;

export interface Boundary {
  /** Where the walk starts: at the wants, and at the parents of the commits in `deepened`. */
  roots: Oid[];
  /** The commits whose parents the walk leaves out. */
  stops: Set<Oid>;
  /** The commits at which the requested depth ends. */
  cut: Oid[];
  /** The receiver's shallow commits that get their parents. */
  deepened: Oid[];
}

/** Finds the boundary of a fetch. Only a fetch with a depth reads objects for it. */
export async function findBoundary(context: ServeContext, read: ReadArchived): Promise<Boundary> {
  const { archive, request, receiver } = context;
  const { wants, depth, deepenRelative } = request;
  const archived = archivedShallow(context);
  const stops = new Set([...archived, ...receiver.shallow]);
  const boundary: Boundary = { roots: [...wants], stops, cut: [], deepened: [] };
  if (depth === undefined) return boundary;

  const commits = { read, format: archive.format, shallow: archived };
  let starts = depth === Infinity ? [...receiver.shallow] : await peel(context, wants, read);
  if (deepenRelative && depth !== Infinity) {
    const reached: Oid[] = [];
    await walkCommits(commits, starts, (id) => !(receiver.shallow.has(id) && reached.push(id)));
    starts = reached;
  }
  const lastGeneration = deepenRelative ? depth : depth - 1;
  await walkCommits(commits, starts, (id, parents, generation) => {
    if (generation === lastGeneration) {
      if (parents.length > 0) boundary.cut.push(id);
      return false;
    }
    if (stops.delete(id)) {
      boundary.deepened.push(id);
      boundary.roots.push(...parents);
    }
    return true;
  });
  for (const id of boundary.cut) stops.add(id);
  return boundary;
}

/**
 * Visits the commits under `starts`, other than `shallow` ones, and goes on to a commit's parents if `visit` returns
 * true. It goes breadth first, so that each commit is met in its least generation, counted from 0.
 */
async function walkCommits(
  { read, format, shallow }: { read: ReadArchived; format: ObjectFormat; shallow: ReadonlySet<Oid> },
  starts: readonly Oid[],
  visit: (id: Oid, parents: Oid[], generation: number) => boolean,
): Promise<void> {
  const seen = new Set(starts);
  for (let [level, generation] = [starts, 0]; level.length > 0; generation++) {
    const objects = await mapParallel(level, 16, async (id) => read(id));
    level = level.flatMap((id, nth) => {
      const object = objects[nth];
      if (object?.type !== "commit" || shallow.has(id)) return [];
      const { parents } = parseCommit(object.data, format);
      return visit(id, parents, generation)
        ? parents.filter((parent) => !seen.has(parent) && seen.add(parent))
        : [];
    });
  }
}

/** Returns the archive's shallow commits. An object that is wanted by its id may belong to a later snapshot. */
function archivedShallow({ archive, snapshot: { view }, request }: ServeContext): Set<Oid> {
  if (archive.state.shallow.length === 0) return new Set(view.shallow);
  const tips = new Set(tipsOf(view));
  return new Set([
    ...view.shallow,
    ...(request.wants.every((id) => tips.has(id)) ? [] : archive.state.shallow),
  ]);
}

/** Follows annotated tags to the objects that they name. */
async function peel({ archive }: ServeContext, ids: readonly Oid[], read: ReadArchived): Promise<Oid[]> {
  const peeled = await mapParallel(ids, 16, async (id) => {
    for (let object = await read(id); object?.type === "tag"; object = await read(id))
      id = parseTag(object.data, archive.format).id;
    return id;
  });
  return [...new Set(peeled)];
}

/** Returns how the receiver's shallow commits change, once it has the objects for which `isSent` holds. */
export async function shallowChange(
  { archive, receiver }: ServeContext,
  { stops, cut, deepened }: Boundary,
  isSent: (id: Oid) => boolean,
  read: ReadArchived,
): Promise<Outgoing["shallow"]> {
  // As in git, a depth also shortens history that the receiver has.
  const added = new Set(cut);
  for (const id of stops) {
    if (added.has(id) || !isSent(id)) continue;
    // A commit that is shallow in the archive need not be so in a receiver that has its parents.
    const { parents } = parseCommit((await read(id))!.data, archive.format);
    const isWhole =
      !receiver.isEmpty &&
      (await receiver.lacking(parents)).length === 0 &&
      (await receiver.isConnected(parents));
    if (!isWhole) added.add(id);
  }
  return { added: [...added], removed: deepened };
}
