/** Carries out the plan of a prune: commits the log entry that expires snapshots and drops what only they reached. */
import { PackvaultError } from "../../base/errors.ts";
import { MiB } from "../../base/limits.ts";
import type { GraphWalk } from "../../pack/graph/link-graph.ts";
import { damaged } from "../log/document.ts";
import type { Change, LfsRecord, LogEntry } from "../log/format.ts";
import type { State } from "../log/state.ts";
import { addToGraph, commitSnapshot, metadataBranch } from "../metadata/commits.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { commitRebasing } from "../open/rebase.ts";
import type { PruneResult } from "../open/results.ts";
import { storedBytes } from "../open/status.ts";
import { ArchivedObjects } from "../packs/archived-objects.ts";
import { KeptObjects } from "../packs/kept-objects.ts";
import { type GraphPack, PackGraph } from "../packs/pack-graph.ts";
import { entrySizesOf, positionsIn } from "../packs/pack-subset.ts";
import { ReplacementPacks } from "../packs/replacement-packs.ts";
import { Roots } from "../packs/roots.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import type { PrunePlan } from "./plan.ts";

export type DroppedCounts = Pick<PruneResult, "droppedObjects" | "droppedLfsObjects" | "retiredPacks">;
export const noneDropped: DroppedCounts = { droppedObjects: 0, droppedLfsObjects: 0, retiredPacks: 0 };

/** With `worthwhile`, a pack of this size is rewritten only if that drops this share of it. */
const [largePackBytes, minDroppedShare] = [64 * MiB, 0.05];
/** Once all packs have been read, saving their links counts as progress only for this share of the archive. */
const minSavedShare = 0.05;

export interface ExpireOptions {
  isDryRun: boolean;
  /** Which packs with objects to drop are rewritten. The others stay whole, unless they can go whole. */
  rewrites: "all" | "worthwhile" | "none";
  /** The live packs, if they have been read already. */
  graph?: PackGraph;
  /** Is shown the objects that stay, before each try to commit. It may throw. */
  inspect?(reachable: GraphWalk): void;
}

/** Commits the snapshot that a plan starts with, if it has one. `base` is the state that the plan was made on. */
export async function commitNext(archive: OpenArchive, base: State, { next }: PrunePlan): Promise<void> {
  if (next) await commitSnapshot(archive, new ArchivedObjects(archive), base, next);
}

/** Commits the plan's expiry, and drops no object. */
export async function expireOnly(archive: OpenArchive, { expired, expiry }: PrunePlan): Promise<void> {
  if (expired.length > 0) await commitRebasing(archive, async () => ({ kind: "prune", ...expiry }));
}

/**
 * Rewrites the packs that hold objects to drop, commits, and returns what was dropped. A later sweep deletes the files.
 * At the deadline it saves its work and throws the deadline's error, or `no-progress` if there was nothing to save.
 */
export function expire(
  archive: OpenArchive,
  plan: PrunePlan,
  options: ExpireOptions,
): Promise<DroppedCounts> {
  return new Expiration(archive, plan, options).run();
}

/** Returns the error for a prune that has reached its deadline, and that another with as much time would not get past. */
export function noProgress(what: string): PackvaultError {
  return new PackvaultError("no-progress", `the time ran out before the prune had ${what}`, {
    remedy: "Raise the time limit (the function's timeout, or --time-limit).",
  });
}

class Expiration {
  private readonly graph: PackGraph;
  private replacements: ReplacementPacks | undefined;
  private counts = noneDropped;
  /** The size of the packs whose links this run has saved. */
  private savedBytes = 0;
  /** The packs that have been found worth rewriting. */
  private readonly worthwhile = new Set<GraphPack>();

  constructor(
    private readonly archive: OpenArchive,
    private readonly plan: PrunePlan,
    private readonly options: ExpireOptions,
  ) {
    this.graph = options.graph ?? new PackGraph(archive);
  }

  async run(): Promise<DroppedCounts> {
    const { archive, options } = this;
    try {
      const kept = await this.findKept();
      const replacements = (this.replacements = new ReplacementPacks(archive, kept.reachable));
      await commitRebasing(archive, (newer) => this.changeAfter(newer, kept, replacements));
      return this.counts;
    } catch (error) {
      if (options.isDryRun || !archive.budget.isTimeUp(error) || (await this.saveProgress())) throw error;
      throw noProgress("finished one more pack");
    }
  }

  /** Reads the live packs one by one, which also shows that they are intact, and walks the snapshots that stay. */
  private async findKept(): Promise<KeptObjects> {
    const { archive, graph, options } = this;
    const { state, budget } = archive;
    // A dry run has not committed the snapshot that its plan starts with.
    const planned = options.isDryRun ? this.plan.next : undefined;
    const roots = new Roots(
      planned ? { ...state, refs: new Map([[metadataBranch, { id: planned.tip }]]) } : state,
    );
    for await (const { number, view, newTips, error } of keptSnapshots(archive, {
      expiry: this.plan.expiry,
    })) {
      if (error || !view) throw error ?? damaged(`the log no longer gives snapshot ${number}`);
      roots.addOlder(view, newTips);
    }
    if (budget.allowedMs < Infinity && !options.graph) await graph.resume();
    await graph.addIntact(state.packs);
    if (planned) await archive.scratch.withDir((dir) => addToGraph(archive, graph, planned, dir));
    // The deadline cannot stop the walk, and the function may be killed in it.
    if (!options.isDryRun && budget.leftMs < (budget.allowedMs * 2) / 3) this.savedBytes = await graph.save();
    if (state.progress)
      archive.warn("A prune gives up the unfinished fetch in steps; the next run starts it again");
    return new KeptObjects(graph.objects, roots);
  }

  /** Takes in the entries that other runs have committed, stores the new packs, and returns the change to commit. */
  private async changeAfter(
    newer: LogEntry[],
    kept: KeptObjects,
    replacements: ReplacementPacks,
  ): Promise<Change | undefined> {
    const { archive, options, plan } = this;
    const { state } = archive;
    replacements.forgetSwept(newer);
    const packs = await this.graph.addIntact(state.packs);
    kept.addNewer(newer);
    const staysWhole = (pack: GraphPack): boolean =>
      !kept.isAllKept(pack) && !this.mayRetire(pack, packs, kept);
    for (let pack; (pack = packs.find(staysWhole));) kept.addWhole(pack);
    options.inspect?.(kept.reachable);

    const going = packs.filter((pack) => !kept.isAllKept(pack));
    const lfs = retiredLfs(archive, kept.reachable);
    this.counts = {
      droppedObjects: going.reduce((sum, pack) => sum + kept.droppedIn(pack).length, 0),
      droppedLfsObjects: Object.keys(lfs).length,
      retiredPacks: going.length,
    };
    if (options.isDryRun || plan.expired.length + going.length + this.counts.droppedLfsObjects === 0)
      return undefined;
    const added = await replacements.store(
      going,
      packs.filter((pack) => kept.isAllKept(pack)),
    );
    const retired = going.map(({ record }) => record!);
    return {
      kind: "prune",
      ...plan.expiry,
      packs: { added, retired },
      lfs,
      step: null,
      ...kept.shallowChange(state),
    };
  }

  /** Whether `rewrites` lets a pack with objects to drop be retired. */
  private mayRetire(pack: GraphPack, packs: readonly GraphPack[], kept: KeptObjects): boolean {
    const { rewrites } = this.options;
    if (rewrites === "none") {
      const staying = packs.filter((other) => kept.isAllKept(other));
      const isOnlyHere = (id: string): boolean =>
        kept.reachable.includes(id) && staying.every(({ links }) => links.index.positionOf(id) < 0);
      return positionsIn(pack, isOnlyHere).length === 0;
    }
    if (rewrites === "all" || pack.bytes < largePackBytes || this.worthwhile.has(pack)) return true;
    const sizeAt = entrySizesOf(pack);
    const droppedBytes = kept.droppedIn(pack).reduce((sum, position) => sum + sizeAt(position), 0);
    return droppedBytes >= pack.bytes * minDroppedShare && Boolean(this.worthwhile.add(pack));
  }

  /**
   * Saves the links that were read, and makes the new packs live beside the old. The next prune then finds that it can
   * retire those without rewriting them. Returns whether anything was saved.
   */
  private async saveProgress(): Promise<boolean> {
    const { archive, replacements } = this;
    const savedBytes = this.savedBytes + (await this.graph.save());
    // Once every pack has been read, the small ones of the latest pushes bring the end no nearer.
    const hasSavedLinks = savedBytes > (replacements ? storedBytes(archive.state.packs) * minSavedShare : 0);
    const committed = await commitRebasing(archive, async (newer) => {
      replacements?.forgetSwept(newer);
      const added = replacements?.added ?? [];
      return added.length > 0 ? { kind: "compact", packs: { added, retired: [] } } : undefined;
    });
    return hasSavedLinks || committed !== undefined;
  }
}

/** Returns the records that retire each LFS object to which no kept pointer refers. */
function retiredLfs({ state, now }: OpenArchive, reachable: GraphWalk): Record<string, LfsRecord> {
  const needed = new Set(reachable.lfsPointers().map(({ oid }) => oid));
  return lfsRetirements(
    [...state.lfs].filter(([oid]) => !needed.has(oid)),
    now(),
  );
}

/** Returns the records that retire these LFS objects, apart from any that are retired already. */
export function lfsRetirements(records: [string, LfsRecord][], now: Date): Record<string, LfsRecord> {
  const at = now.toISOString();
  return Object.fromEntries(
    records
      .filter(([, record]) => !("at" in record))
      // `notBefore` means that an earlier delete may still be in flight. "deleting" keeps a record of that.
      .map(([oid, record]) => [
        oid,
        { state: "notBefore" in record ? "deleting" : "retired", size: record.size, at },
      ]),
  );
}
