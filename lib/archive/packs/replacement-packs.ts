/** Uploads the packs that take the place of others, with only the objects that a walk has reached. For prune and repair. */
import type { Oid } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import type { GraphWalk } from "../../pack/graph/link-graph.ts";
import type { LogEntry, PackRecord } from "../log/format.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { GraphPack } from "./pack-graph.ts";
import { positionsIn, withSubsets } from "./pack-subset.ts";
import { discardIfDiskFull, uploadPack } from "./pack-upload.ts";

export class ReplacementPacks {
  private uploads: { record: PackRecord; index: PackIndex }[] = [];
  /** The old packs whose reached objects are all in the uploads, or in packs that stay. */
  private readonly replaced = new Set<GraphPack>();
  /** How many objects the walk had reached at the last call of `store`. */
  private reachedBefore = 0;

  /** The walk must have found nothing missing. */
  constructor(
    private readonly archive: OpenArchive,
    private readonly reachable: GraphWalk,
  ) {}

  /** The records of the new packs, which no log entry names yet. */
  get added(): PackRecord[] {
    return this.uploads.map(({ record }) => record);
  }

  /**
   * Uploads the reached objects of `old` that no pack in `staying` holds, and returns all the new packs. Each pack is
   * rewritten separately, so that none grows. A later call does only what other packs, or a further walk, call for.
   */
  async store(old: readonly GraphPack[], staying: readonly GraphPack[]): Promise<PackRecord[]> {
    const { archive, reachable, replaced, uploads } = this;
    const holds = ({ links }: GraphPack, id: Oid): boolean => links.index.positionOf(id) >= 0;
    const isHeld = (id: Oid): boolean =>
      staying.some((pack) => holds(pack, id)) || uploads.some(({ index }) => index.positionOf(id) >= 0);
    // A push can bring back an object that was about to be dropped.
    for (const id of replaced.size > 0 ? reachable.ids(this.reachedBefore) : [])
      if (!isHeld(id)) for (const pack of replaced) if (holds(pack, id)) replaced.delete(pack);
    this.reachedBefore = reachable.count;

    for (const pack of old.filter((each) => !replaced.has(each))) {
      const positions = positionsIn(pack, (id) => reachable.includes(id) && !isHeld(id));
      await withSubsets(archive, pack, positions, (subset) =>
        discardIfDiskFull(archive, this.added, async () => {
          const record = await uploadPack(archive, subset);
          uploads.push({ record, index: new PackIndex(subset.idx, subset.types, archive.format) });
        }),
      );
      replaced.add(pack);
    }
    return this.added;
  }

  /** Gives up the new packs that a sweep among these entries took for orphans. Pass it every entry since the first upload. */
  forgetSwept(entries: readonly LogEntry[]): void {
    const isSwept = (name: string): boolean =>
      entries.some(({ kind, swept }) => kind === "sweep" && (swept?.includes(name) ?? true));
    const rest = this.uploads.filter(({ record }) => !isSwept(record.name));
    if (rest.length < this.uploads.length) this.replaced.clear();
    this.uploads = rest;
  }
}
