/**
 * The `sweep` operation: deletes files that the log no longer needs. A file goes only after a grace period, and only
 * once the packs that replace it have been read back and found intact.
 */
import { hasCode, PackvaultError } from "../base/errors.ts";
import { mapParallel } from "../base/parallel.ts";
import { count } from "../base/text.ts";
import type { StoredObject } from "../store/store.ts";
import { type Expiry, hasExpiredAny } from "./log/expiry.ts";
import type { LogEntry } from "./log/format.ts";
import type { ArchiveName } from "./log/location.ts";
import { isInDoubt, type State } from "./log/state.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { SweepOptions } from "./open/options.ts";
import { commitRebasing } from "./open/rebase.ts";
import type { SweepResult } from "./open/results.ts";
import { damageSeen, saveStatus } from "./open/status.ts";
import { planSweep, type SweepPlan } from "./sweep/plan.ts";
import { addsAny, type UnlistedPack } from "./sweep/unlisted-packs.ts";

/** How far back in the log a brief sweep looks for the names of packs. */
const briefEntries = 64;

/** Deletes retired and orphaned packs, and pruned LFS objects, whose grace period is over. */
export function sweep(name: ArchiveName, options: SweepOptions): Promise<SweepResult> {
  return withOpenArchive(name, options, async (archive) => {
    await archive.loadExisting();
    return sweepArchive(archive, { isDryRun: options.dryRun });
  });
}

/**
 * Sweeps an open archive. `isBrief` is for a run that has other work to do: it looks for packs' names only at the end
 * of the log, and leaves the packs that it cannot account for to a full sweep, without a warning.
 */
export async function sweepArchive(
  archive: OpenArchive,
  { isDryRun = false, isBrief = false },
): Promise<SweepResult> {
  const sweeper = new Sweeper(archive, isDryRun);
  try {
    const { waiting, locked, unaccounted } = await archive.retrying(async () => {
      const plan = await planSweep(archive, isBrief ? briefEntries : Infinity);
      await sweeper.carryOut(plan);
      return plan;
    });
    if (unaccounted.length > 0 && !isBrief) warnOfUnaccounted(archive, unaccounted);
    const keysOf = (files: StoredObject[]): string[] => [...new Set(files.map(({ key }) => key))].sort();
    const deleted = sweeper.filesThatWere("deleted");
    return {
      deleted: keysOf(deleted),
      deletedBytes: deleted.reduce((sum, { bytes }) => sum + bytes, 0),
      waiting: waiting.sort(),
      locked: [...locked, ...keysOf(sweeper.filesThatWere("locked"))].sort(),
      unaccounted: unaccounted.sort(),
    };
  } catch (error) {
    if (!hasCode(error, "damaged")) throw error;
    if (!isDryRun)
      await saveStatus(archive, undefined, (status) => damageSeen(archive, status)).catch(() => undefined);
    throw new PackvaultError("damaged", error.problem, {
      remedy: "Retired packs were kept, since they may hold the only intact copy. Run packvault repair.",
    });
  }
}

/** Returns the result of a sweep that found nothing. */
export function emptySweep(): SweepResult {
  return { deleted: [], deletedBytes: 0, waiting: [], locked: [], unaccounted: [] };
}

/** Carries out plans, and remembers what it deleted. An attempt may delete some files and then lose a race. */
class Sweeper {
  private readonly outcomes = new Map<StoredObject, "deleted" | "locked">();

  constructor(
    private readonly archive: OpenArchive,
    private readonly isDryRun: boolean,
  ) {}

  /** At the deadline, it deletes the packs whose replacements it has read back by then, and throws. */
  async carryOut(plan: SweepPlan): Promise<void> {
    const { budget } = this.archive;
    const duePacks: UnlistedPack[] = [];
    const isWhole = await budget.finishes(async () => {
      for (const pack of plan.duePacks) {
        await plan.sparePacks.assertReplacementsIntact(pack);
        duePacks.push(pack);
      }
    });
    const due = [...duePacks.flatMap(({ files }) => files), ...plan.due];
    if (!this.isDryRun && due.length + Object.keys(plan.lfs).length > 0)
      await this.commitAndPublish({ ...plan, duePacks, due });
    await this.delete(due);
    if (!isWhole) budget.require();
  }

  filesThatWere(outcome: "deleted" | "locked"): StoredObject[] {
    return [...this.outcomes.keys()].filter((file) => this.outcomes.get(file) === outcome);
  }

  /**
   * Commits a log entry ahead of the deletes. That proves that no other entry has made these files live, and makes any
   * run that uploaded one of the orphaned packs lose its commit. So no clock has to be right for data to be safe.
   */
  private async commitAndPublish({ duePacks, due, lfs, sparePacks }: SweepPlan): Promise<void> {
    const { archive } = this;
    const swept = duePacks.map(({ name }) => name);
    const isInTheWay = (entry: LogEntry): boolean =>
      addsAny(entry, duePacks) || Object.keys(entry.lfs ?? {}).some((oid) => oid in lfs);
    const commit = (): Promise<unknown> =>
      commitRebasing(archive, async (newer) =>
        newer.some(isInTheWay)
          ? "outdated"
          : {
              kind: "sweep",
              swept,
              ...restatedExpiry(archive.state),
              ...(Object.keys(lfs).length > 0 && { lfs }),
            },
      );
    await commit().catch(async (error: unknown) => {
      if (!hasCode(error, "disk-full")) throw error;
      // Make room for the entry by deleting retired packs first. That is safe, since no run can commit one again.
      const retired = new Set(
        (await sparePacks.droppedPacks()).flatMap((pack) => (pack.isQuarantined ? [] : pack.files)),
      );
      await this.delete(due.filter((file) => retired.has(file)));
      await commit();
    });
    await archive.publish().catch(async (error: unknown) => {
      if (!hasCode(error, "disk-full")) throw error;
      await this.delete(due);
      await archive.publish();
    });
  }

  /** Deletes those of `files` that it has not tried yet. A dry run only notes them. */
  private async delete(files: StoredObject[]): Promise<void> {
    const { archive, outcomes, isDryRun } = this;
    await mapParallel(
      files.filter((file) => !outcomes.has(file)),
      8,
      async (file) => outcomes.set(file, isDryRun ? "deleted" : await archive.store.delete(file.key)),
    );
  }
}

/** Repeats which snapshots have expired. If a purge's own entry is lost, a repair would otherwise fetch the secret again. */
function restatedExpiry(state: State): Partial<Expiry> {
  return hasExpiredAny(state) ? { keptFrom: state.keptFrom, expired: state.expired } : {};
}

function warnOfUnaccounted(archive: OpenArchive, keys: string[]): void {
  const packs = keys.filter((key) => key.endsWith(".pack"));
  const remedy = isInDoubt(archive.state)
    ? "A damaged snapshot may need their objects, so they stay until it is repaired or has expired"
    : "Run packvault repair, which makes a snapshot of what they hold; a prune can then expire that";
  archive.warn(
    `Kept ${count(packs.length, "pack")} that the log cannot account for, such as ${packs[0]}. ${remedy}`,
  );
}
