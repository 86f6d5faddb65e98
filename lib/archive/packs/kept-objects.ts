/** Finds the objects that a set of snapshots needs, and stores packs that hold only those. For prune and repair. */
import type { Oid } from "../../git/object-id.ts";
import { parseCommit } from "../../git/object.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import type { LocalObjects, LocalPack } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { damaged } from "../log/document.ts";
import type { Change, PackRecord } from "../log/format.ts";
import { amended, type State, tipsOf, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { discardIfDiskFull, uploadPack } from "./pack-upload.ts";
import { idsOf, filterPack } from "./rewrite.ts";

/** The tips and shallow commits of the snapshots to keep: where a walk of their objects starts and stops. */
export class Roots {
  readonly tips: Set<Oid>;
  /** The commits that are shallow in at least one of the snapshots. */
  readonly shallowInAny: Set<Oid>;
  /** The commits that are shallow in every one of them. */
  private shallowInAll: Oid[];
  /** The list that was added last. Neighbouring snapshots usually share one array, which is then read only once. */
  private lastShallow: Oid[];

  constructor(current: View) {
    this.tips = new Set(tipsOf(current));
    this.shallowInAny = new Set(current.shallow);
    this.shallowInAll = this.lastShallow = current.shallow;
  }

  /** Adds one more snapshot. */
  add(tips: readonly Oid[], shallow: Oid[]): void {
    for (const id of tips) this.tips.add(id);
    if (shallow === this.lastShallow) return;
    this.lastShallow = shallow;
    const added = new Set(shallow);
    this.shallowInAll = this.shallowInAll.filter((id) => added.has(id));
    for (const id of shallow) this.shallowInAny.add(id);
  }

  /**
   * Returns the commits at which one walk of all the snapshots stops: those that are shallow in every snapshot, and
   * those that are shallow in some and have a parent that fails `isWhole`.
   */
  shallowCommits({ format }: OpenArchive, objects: LocalObjects, isWhole: (id: Oid) => boolean): Oid[] {
    const inAll = new Set(this.shallowInAll);
    return [...this.shallowInAny].filter((id) => {
      const commit = inAll.has(id) ? undefined : objects.read(id);
      return !commit || !parseCommit(commit.data, format).parents.every((parent) => isWhole(parent));
    });
  }
}

export interface KeptObjects {
  reachable: Reachable;
  /** The change to the shallow commits that keeps the archive closed once every other object is dropped. */
  shallowChange: Pick<Change, "shallow" | "shallowSource">;
}

interface FindKeptOptions {
  /** Whether a commit's whole history is present. In a closed archive, it is if the commit is. */
  isWhole?: (id: Oid) => boolean;
  /** Further objects to keep, along with everything that they reach. */
  extraTips?: readonly Oid[];
}

/** Walks from `roots` to find the objects to keep. Throws `damaged` if any of them is missing. */
export function findKept(
  archive: OpenArchive,
  roots: Roots,
  objects: LocalObjects,
  { isWhole = (id) => objects.has(id), extraTips = [] }: FindKeptOptions = {},
): KeptObjects {
  const { state } = archive;
  const stops = roots.shallowCommits(archive, objects, isWhole);
  const reachable = new Reachable(objects);
  const [missing] = reachable.walk([...roots.tips, ...extraTips], stops);
  if (missing) throw damaged(`a kept snapshot needs ${missing}, which is missing`);
  return { reachable, shallowChange: shallowChangeFor(state, stops, reachable) };
}

function shallowChangeFor(
  { shallow, shallowSource }: State,
  stops: Oid[],
  reachable: Reachable,
): KeptObjects["shallowChange"] {
  const removed = shallow.filter((id) => !reachable.includes(id));
  const added = amended(stops, [], shallow).filter((id) => reachable.includes(id));
  if (added.length + removed.length === 0) return {};
  return { shallow: { added, removed }, shallowSource: amended(shallowSource, [], removed) };
}

/** Counts the objects in `pack` that are not kept. */
export function countDropped(pack: LocalPack, { reachable }: KeptObjects): number {
  let dropped = 0;
  for (const id of idsOf(pack)) if (!reachable.includes(id)) dropped++;
  return dropped;
}

/**
 * Uploads the reachable objects of `packs`, and returns the new packs' records. Each pack is rewritten separately,
 * so that none grows. An object is left out if a pack in `staying`, or an earlier new pack, holds it.
 */
export async function storeKept(
  archive: OpenArchive,
  packs: readonly LocalPack[],
  staying: readonly LocalPack[],
  reachable: Reachable,
): Promise<PackRecord[]> {
  const added: PackRecord[] = [];
  const holders = staying.map(({ index }) => index);
  for (const pack of packs) {
    const includes = (id: Oid): boolean =>
      reachable.includes(id) && holders.every((index) => index.positionOf(id) < 0);
    const store = async (dir: string): Promise<void> => {
      const rest = await filterPack(archive, pack, dir, { includes });
      if (rest.objectCount === 0) return;
      added.push(await uploadPack(archive, rest));
      holders.push(new PackIndex(rest.idx, rest.types, archive.format));
    };
    await discardIfDiskFull(archive, added, () => archive.scratch.withDir(store));
  }
  return added;
}
