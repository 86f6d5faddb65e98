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
  private readonly dropped = new Map<GraphPack, number[]>();

  constructor(
    private readonly objects: LinkGraph,
    private readonly roots: Roots,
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
    const ids = this.droppedIn(pack).map((position) => pack.links.index.idAt(position));
    this.walk([{ tips: new Set(ids), shallow: [...this.roots.shallowInAny] }]);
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
    const isKept = (id: Oid): boolean => this.reachable.includes(id);
    const removed = shallow.filter((id) => !isKept(id));
    const added = amended([...this.roots.shallowInAny], [], shallow).filter(
      (id) => isKept(id) && !this.objects.parentsOf(id).every(isKept),
    );
    if (added.length + removed.length === 0) return {};
    return { shallow: { added, removed }, shallowSource: amended(shallowSource, [], removed) };
  }

  /** Walks each snapshot down to its own shallow commits. */
  private walk(groups = this.roots.take()): void {
    for (const { tips, shallow } of groups) {
      const [missing] = this.reachable.walk([...tips], shallow);
      if (missing) throw damaged(`a kept snapshot needs ${missing}, which is missing`);
    }
  }

  private unreached({ links: { index } }: GraphPack, positions: Iterable<number>): number[] {
    const width = idBytes(this.objects.format);
    const found: number[] = [];
    for (const position of positions)
      if (!this.reachable.includes(index.ids, position * width)) found.push(position);
    return found;
  }
}
