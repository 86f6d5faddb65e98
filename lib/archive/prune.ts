/** The `prune` operation: expires old snapshots, and deletes the data that only they needed. */
import { hasCode, PackvaultError } from "../base/errors.ts";
import { MiB } from "../base/limits.ts";
import { dayMs } from "../base/quantities.ts";
import { count } from "../base/text.ts";
import { unrecordedLfsFiles } from "./lfs/records.ts";
import { snapshotNumberOf } from "./log/copied.ts";
import { indexCacheKey, lfsKey } from "./log/keys.ts";
import type { ArchiveName } from "./log/location.ts";
import { isInDoubt } from "./log/state.ts";
import { type ArchiveStatus, StatusFile } from "./log/status-file.ts";
import { freshStart, mayRewriteHistory } from "./metadata/history.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { PruneOptions } from "./open/options.ts";
import type { PruneResult } from "./open/results.ts";
import { saveStatus, storedBytes } from "./open/status.ts";
import { ArchivedObjects } from "./packs/archived-objects.ts";
import { deleteUnfinishedFiles } from "./packs/pack-graph.ts";
import {
  commitNext,
  type DroppedCounts,
  expire,
  expireOnly,
  noneDropped,
  noProgress,
} from "./prune/expire.ts";
import { type Holds, planPrune, type PrunePlan } from "./prune/plan.ts";
import { assertRules, hasRules } from "./prune/rules.ts";
import { emptySweep, sweepArchive } from "./sweep.ts";

/** An archive of more than this is read in full, to find what it can drop, only once in this time by automatic prunes. */
const [largeArchiveBytes, reclaimEveryMs] = [256 * MiB, 7 * dayMs];

/** Expires old snapshots, drops what only they reached, and sweeps. */
export function prune(name: ArchiveName, options: PruneOptions): Promise<PruneResult> {
  return runPrune(name, options);
}

/**
 * Does the work of `prune`. With `holds` it is an automatic one, which runs often: it leaves an unfinished fetch in
 * steps alone, and may leave a large archive's unneeded objects for later.
 * @internal
 */
export async function runPrune(
  name: ArchiveName,
  options: PruneOptions,
  holds?: Holds,
): Promise<PruneResult> {
  assertRules(options ?? {});
  return withOpenArchive(name, options, async (archive) => {
    await archive.loadExisting();
    return new Prune(archive, options, holds).run();
  });
}

type Notes = Pick<ArchiveStatus, "reclaimedAt" | "awaitsReclaim" | "awaitsSweep">;

/** One prune. On a full disk it takes several passes, and its fields add up their results. */
class Prune {
  private readonly isDryRun: boolean;
  private readonly entryBefore: number;
  private readonly expired = new Set<number>();
  private kept = 0;
  private readonly dropped: DroppedCounts = { ...noneDropped };
  /** What earlier prunes noted in the status, and what this one changes there. */
  private noted: Notes = {};
  private notes: Notes = {};
  private swept = emptySweep();

  constructor(
    private readonly archive: OpenArchive,
    private readonly options: PruneOptions,
    private readonly holds: Holds | undefined,
  ) {
    this.isDryRun = options.dryRun ?? false;
    this.entryBefore = archive.state.entry;
  }

  async run(): Promise<PruneResult> {
    const { archive, dropped, expired, isDryRun } = this;
    this.noted = await new StatusFile(archive.store).read();
    const isFinished = await archive.budget.finishes(async () => {
      if (!(await fitsOnDisk(() => this.pass({ mayRewrite: true })))) await this.runOnFullDisk();
    });
    await (isFinished ? this.reportUnrecordedLfs() : this.publish());
    const { kept, swept } = this;
    return {
      ...archive.located,
      dryRun: isDryRun,
      ...(!isFinished && { partial: true }),
      expired: [...expired].sort((a, b) => a - b).map((number) => snapshotNumberOf(archive.state, number)),
      kept,
      ...dropped,
      swept,
    };
  }

  /**
   * Frees room in stages, each of which makes room for the next. Deleting the index cache makes room for a log
   * entry. That entry retires the packs that can go whole, and deleting those makes room to rewrite the others.
   */
  private async runOnFullDisk(): Promise<void> {
    if (!this.isDryRun) await this.archive.store.delete(indexCacheKey);
    await fitsOnDisk(() => this.sweep());
    await fitsOnDisk(() => this.pass({ mayRewrite: false }));
    if (await fitsOnDisk(() => this.pass({ mayRewrite: true }))) return;
    throw new PackvaultError("disk-full", "the store's disk is too full for this prune to finish", {
      remedy:
        this.swept.waiting.length > 0
          ? "Some files only wait out their grace period: with no other run under way, add --grace 0s."
          : "Free some space there, or prune another archive first.",
    });
  }

  /** Expires, sweeps and publishes. Publishing comes last, since the derived files need room too. */
  private async pass({ mayRewrite }: { mayRewrite: boolean }): Promise<void> {
    await this.expire(mayRewrite);
    if (!this.isDryRun) await deleteUnfinishedFiles(this.archive);
    await this.sweep();
    this.notes.awaitsSweep = undefined;
    await this.publish();
  }

  /** Plans the prune and commits it, and plans again if another prune or a repair commits first. */
  private expire(mayRewrite: boolean): Promise<void> {
    const { archive, dropped, isDryRun, holds } = this;
    return archive.retrying(async (base) => {
      const plan = await this.plan(mayRewrite).catch((error: unknown) => {
        throw archive.budget.isTimeUp(error) ? noProgress("read the log") : error;
      });
      if (!isDryRun) await commitNext(archive, base, plan);
      this.kept = plan.kept.filter((number) => !archive.state.lost.snapshots.includes(number)).length;
      if (await this.shouldDrop(plan)) {
        const rewrites = !mayRewrite ? "none" : holds ? "worthwhile" : "all";
        const more = await expire(archive, plan, { isDryRun, rewrites });
        for (const field of Object.keys(more) as (keyof DroppedCounts)[]) dropped[field] += more[field];
        this.notes = {
          reclaimedAt: archive.now().toISOString(),
          awaitsReclaim: undefined,
          awaitsSweep: true,
        };
      } else if (!isDryRun && plan.expired.length > 0) {
        await expireOnly(archive, plan);
        this.notes = { awaitsReclaim: true };
      }
      for (const number of plan.expired) this.expired.add(number);
    });
  }

  /** If only the latest snapshot of a metadata archive would stay, a new one may have to drop the others from its history. */
  private async plan(hasRoom: boolean): Promise<PrunePlan> {
    const { archive, options, holds } = this;
    const plan = await planPrune(archive, options, holds);
    const isAlone = plan.kept.length === 1 && !isInDoubt({ lost: archive.state.lost, ...plan.expiry });
    if (!hasRoom || !mayRewriteHistory(archive) || !hasRules(options) || !isAlone) return plan;
    const next = await freshStart(archive, new ArchivedObjects(archive), plan.expiry);
    return next ? planPrune(archive, options, holds, next) : plan;
  }

  /** Whether to look for objects to drop, which reads every pack. */
  private async shouldDrop({ kept, expired, expiry }: PrunePlan): Promise<boolean> {
    const { archive, options, holds } = this;
    const { lost, progress, packs } = archive.state;
    if (kept.length === 0 || !hasRules(options) || (progress && (holds || expired.length === 0)))
      return false;
    const { awaitsReclaim, awaitsSweep, reclaimedAt = "" } = this.noted;
    const isResumed = awaitsSweep && options.deadlineMs !== undefined;
    // A prune by hand looks even if nothing expires: a fetch in steps may have stored history that the source then dropped.
    if (expired.length === 0 && !awaitsReclaim && (holds || isResumed)) return false;
    if (isInDoubt({ lost, ...expiry })) {
      archive.warn(
        "No object is dropped while a snapshot that damage has touched is kept, since it may need any of them",
      );
      return false;
    }
    const isRecent = Math.abs(archive.now().getTime() - Date.parse(reclaimedAt)) < reclaimEveryMs;
    return !holds || !isRecent || storedBytes(packs) <= largeArchiveBytes;
  }

  /** Publishes what has been committed, and updates the status. A prune that changed nothing writes nothing. */
  private async publish(): Promise<void> {
    const { archive, noted, notes } = this;
    const hasCommitted = archive.state.entry !== this.entryBefore;
    const { awaitsReclaim, awaitsSweep } = { ...noted, ...notes };
    const hasNews = awaitsReclaim !== noted.awaitsReclaim || awaitsSweep !== noted.awaitsSweep;
    if (this.isDryRun || !(hasCommitted || hasNews)) return;
    if (hasCommitted) await archive.publish();
    await saveStatus(archive, undefined, () => notes);
  }

  /** Warns of LFS files that the log has no record of. Nothing deletes them, which matters to a user purging data. */
  private async reportUnrecordedLfs(): Promise<void> {
    const keys = (await unrecordedLfsFiles(this.archive)).map(({ oid }) => lfsKey(oid)).sort();
    if (keys.length === 0) return;
    this.swept.unaccounted.unshift(...keys);
    this.archive.warn(
      `Kept ${count(keys.length, "LFS object")} that the log cannot account for, such as ${keys[0]}. Run packvault repair, and delete by hand any that it leaves and you do not need`,
    );
  }

  private async sweep(): Promise<void> {
    const { deleted, deletedBytes } = this.swept;
    const swept = await sweepArchive(this.archive, { isDryRun: this.isDryRun });
    this.swept = {
      ...swept,
      deleted: [...deleted, ...swept.deleted].sort(),
      deletedBytes: deletedBytes + swept.deletedBytes,
    };
  }
}

/** Runs `work`, and returns false if the store's disk was too full for it. */
async function fitsOnDisk(work: () => Promise<void>): Promise<boolean> {
  try {
    await work();
    return true;
  } catch (error) {
    if (!hasCode(error, "disk-full")) throw error;
    return false;
  }
}
