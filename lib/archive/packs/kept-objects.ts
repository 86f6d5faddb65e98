/** Finds the objects that a set of snapshots needs, and keeps that answer current as snapshots are added. */
import { idBytes, type Oid } from "../../git/object-id.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { damaged } from "../log/document.ts";
import type { Change, ViewChange } from "../log/format.ts";
import { amended, type State } from "../log/state.ts";
import type { GraphPack } from "./pack-graph.ts";
import type { Roots } from "./roots.ts";

/** Its methods throw `damaged` if an object to keep is missing. */
export class KeptObjects {
  readonly reachable: GraphWalk;
  private stops: Oid[] = [];
  private walkedTips = 0;
  private readonly dropped = new Map<GraphPack, number[]>();

  constructor(
    private readonly objects: LinkGraph,
    private readonly roots: Roots,
    /** Whether a commit's whole history is present. In a connected archive, it is if the commit is. */
    private readonly isWhole = (id: Oid): boolean => objects.has(id),
  ) {
    this.reachable = new GraphWalk(objects);
    this.walk();
  }

  /** Keeps what newer log entries need too. Their packs must be in the graph. It takes as long as they are large. */
  addNewer(entries: readonly ViewChange[]): void {
    for (const entry of entries) this.roots.addNewer(entry);
    this.walk();
  }

  /** Keeps all of a pack's objects, and whatever they reach. */
  addWhole(pack: GraphPack): void {
    this.roots.add(this.droppedIn(pack).map((position) => pack.links.index.idAt(position)));
    this.walk();
    for (const [other, positions] of this.dropped)
      if (positions.length > 0) this.dropped.set(other, this.unreached(other, positions));
  }

  /** Returns the positions of a pack's objects that are not kept. After `addNewer`, it may list some that now are. */
  droppedIn(pack: GraphPack): number[] {
    if (!this.dropped.has(pack)) this.dropped.set(pack, this.unreached(pack, pack.links.starts.keys()));
    return this.dropped.get(pack)!;
  }

  /** Whether a pack can stay live as it is. */
  isAllKept(pack: GraphPack): boolean {
    return !pack.suspect && this.droppedIn(pack).length === 0;
  }

  /** Returns the change to the shallow commits that keeps the archive connected once every other object is dropped. */
  shallowChange({ shallow, shallowSource }: State): Pick<Change, "shallow" | "shallowSource"> {
    const removed = shallow.filter((id) => !this.reachable.includes(id));
    const added = amended(this.stops, [], shallow).filter((id) => this.reachable.includes(id));
    if (added.length + removed.length === 0) return {};
    return { shallow: { added, removed }, shallowSource: amended(shallowSource, [], removed) };
  }

  private walk(): void {
    const { tips } = this.roots;
    const stops = this.roots.shallowCommits(this.objects, this.isWhole);
    // If a walk stopped at a commit that is no longer shallow, the earlier tips reach more too.
    const isDeeper = amended(this.stops, [], stops).length > 0;
    const [missing] = this.reachable.walk(tips.slice(isDeeper ? 0 : this.walkedTips), stops);
    [this.stops, this.walkedTips] = [stops, tips.length];
    if (missing) throw damaged(`a kept snapshot needs ${missing}, which is missing`);
  }

  private unreached({ links: { index } }: GraphPack, positions: Iterable<number>): number[] {
    const width = idBytes(this.objects.format);
    const found: number[] = [];
    for (const position of positions)
      if (!this.reachable.includes(index.ids, position * width)) found.push(position);
    return found;
  }
}
