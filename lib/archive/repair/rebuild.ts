/** Replaces damaged packs, so that every link in a live pack leads to an archived object again. */
import { count } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { Ref } from "../../git/refs.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { recordPointers } from "../lfs/records.ts";
import { hasExpiredAny } from "../log/expiry.ts";
import type { Change, LogEntry, ViewChange } from "../log/format.ts";
import { isInDoubt, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { KeptObjects } from "../packs/kept-objects.ts";
import type { PackGraph } from "../packs/pack-graph.ts";
import { ReplacementPacks } from "../packs/replacement-packs.ts";
import { Roots } from "../packs/roots.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { changeBetween } from "../snapshots/lost-entries.ts";
import { quarantineObjects } from "./quarantine.ts";

/** Uploads the objects that the surviving snapshots need, and gives the change that makes the new packs live. */
export class Rebuild {
  private readonly replacements: ReplacementPacks;
  /** The packs of the graph that are not live. */
  private readonly others: PackGraph["packs"];

  private constructor(
    private readonly archive: OpenArchive,
    private readonly graph: PackGraph,
    private readonly kept: KeptObjects,
    private readonly viewChange: ViewChange,
    /** What has been done apart from the change to the packs, in sentences for the user. */
    readonly actions: string[],
  ) {
    this.replacements = new ReplacementPacks(archive, kept.reachable);
    this.others = graph.packs.filter(({ record }) => !record);
  }

  /** Works out what to keep, and quarantines the rest if a snapshot is in doubt. `retried` were recorded as lost before. */
  static async start(archive: OpenArchive, graph: PackGraph, retried: readonly number[]): Promise<Rebuild> {
    const { state } = archive;
    const { objects } = graph;
    const latest = state.snapshot?.number ?? 0;
    const isLatestLost = state.lost.snapshots.includes(latest) || !state.snapshot;
    const trial = new GraphWalk(objects);
    // If the latest snapshot is whole again, take its refs from the log. An earlier repair may have dropped some of
    // them from the state, or guessed them.
    const wanted = retried.includes(latest) && !isLatestLost ? await viewOf(archive, latest, objects) : state;
    // Drop each ref whose history is not whole. A fetch offers the refs as haves, so the source would never send what
    // such a ref lacks.
    const stays = (id: Oid): boolean => !isLatestLost || trial.isWhole(id, state.shallow);
    const refs = new Map([...wanted.refs].filter(([, { id }]) => stays(id)));
    const head = wanted.head && "id" in wanted.head && !stays(wanted.head.id) ? null : wanted.head;

    const current = { refs, head, shallow: state.shallow };
    const roots = new Roots(current);
    for await (const { number, view, newTips } of keptSnapshots(archive)) {
      if (view && !state.lost.snapshots.includes(number)) roots.addOlder(view, newTips);
    }
    const kept = new KeptObjects(objects, roots);

    // After a prune, quarantine objects from live packs only. An unlisted pack may hold a secret that was purged.
    const remains = hasExpiredAny(state) ? graph.packsOf(state.packs) : graph.packs;
    const actions = isInDoubt(state) ? await quarantineObjects(archive, graph, remains, kept.reachable) : [];
    if (refs.size < wanted.refs.size)
      actions.push(`Dropped ${count(wanted.refs.size - refs.size, "ref")} whose history is no longer whole.`);
    return new Rebuild(archive, graph, kept, changeBetween(state, current), actions);
  }

  /** Takes in the entries that other runs have committed, and stores the new packs. Returns the change to commit. */
  async changeAfter(newer: readonly LogEntry[]): Promise<Omit<Change, "kind"> | "outdated"> {
    const { archive, graph, kept, replacements, viewChange } = this;
    const { state } = archive;
    if (newer.length > 0 && Object.keys(viewChange).length > 0) return "outdated";
    replacements.forgetSwept(newer);
    const arrived = new Set(newer.flatMap(({ packs }) => packs?.added.map(({ name }) => name) ?? []));
    await graph.addIntact(state.packs.filter(({ name }) => arrived.has(name)));
    kept.addNewer(newer);

    const live = graph.packsOf(state.packs);
    const staying = live.filter((pack) => kept.isAllKept(pack));
    const added = await replacements.store(
      [...live.filter((pack) => !staying.includes(pack)), ...this.others],
      staying,
    );
    const retired = state.packs.filter(({ name }) => !staying.some(({ record }) => record!.name === name));
    return {
      packs: { added, retired },
      ...viewChange,
      // Record the LFS pointers again, in case their records were in a lost log entry.
      lfs: recordPointers(archive, kept.reachable.lfsPointers()),
      step: null,
      ...kept.shallowChange(state),
    };
  }
}

/** Returns a snapshot's view with the peeled id of each tag, which rewinding the log does not give. */
async function viewOf(archive: OpenArchive, snapshot: number, objects: LinkGraph): Promise<View> {
  const refTo = (id: Oid): Ref => (objects.peel(id) === id ? { id } : { id, peeled: objects.peel(id) });
  for await (const { number, view } of keptSnapshots(archive)) {
    if (number === snapshot && view)
      return { ...view, refs: new Map([...view.refs].map(([name, { id }]) => [name, refTo(id)])) };
  }
  return archive.state;
}
