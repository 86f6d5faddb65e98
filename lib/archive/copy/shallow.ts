/** Decides where the history that is sent to a copy ends, if the original is or was shallow. */
import { mapParallel } from "../../base/parallel.ts";
import type { Oid } from "../../git/object-id.ts";
import { parseCommit } from "../../git/object.ts";
import { amended } from "../log/state.ts";
import type { CopyContext } from "./context.ts";
import type { NextView } from "./original-entries.ts";

export interface ShallowBoundary {
  /** The commits whose parents are not sent: all the snapshots are shallow there, or the original lacks the parents. */
  stops: Oid[];
  /** The parents of the copy's shallow commits that are no stops. They are needed as tips are. */
  parents: Oid[];
}

export async function shallowBoundary(
  { original, copy, inOriginal }: CopyContext,
  views: readonly NextView[],
): Promise<ShallowBoundary> {
  const lists = [...new Set(views.map(({ shallow }) => shallow))].map((ids) => new Set(ids));
  const inCopy = new Set(copy.state.shallow);
  const ids = amended(
    [...inCopy, ...original.state.shallow],
    lists.flatMap((list) => [...list]),
    [],
  );
  const boundary: ShallowBoundary = { stops: [], parents: [] };
  await mapParallel(ids, 8, async (id) => {
    const commit = lists.every((list) => list.has(id)) ? undefined : await inOriginal.read(id);
    const parents = commit && parseCommit(commit.data, original.format).parents;
    if (!parents || (await inOriginal.lacking(parents)).length > 0) boundary.stops.push(id);
    else if (inCopy.has(id)) boundary.parents.push(...parents);
  });
  return boundary;
}
