/**
 * Decides whether one repository's archive is current and, if not, why. `status` and the schedule share it. No I/O.
 */
import { type ArchiveStatus, maxFetchStalls } from "../../archive/log/status-file.ts";
import { formatDuration } from "../../base/quantities.ts";
import { count, formatBytes } from "../../base/text.ts";
import type { InventoryItem } from "../discovery/inventory.ts";
import type { RepositoryState } from "../messages/results.ts";

export interface Health {
  state: RepositoryState;
  reason?: string;
}

/** The result of comparing an archive with its source's refs. */
export type Comparison =
  { changedRefs: number; excludedRefs?: number; missingLfsObjects?: number } | { error: string };

const lostReason = "its archive is missing from the store, and only its metadata archive is left";

/** Returns an archive's health, from its `status.json` and from the comparison with its source, if one was made. */
export function healthOf(item: InventoryItem, staleAfterMs: number, comparison?: Comparison): Health {
  const { summary, lastError } = item.status ?? {};
  const damage = damageOf(item.status);
  if (damage) return { state: "damaged", reason: damage };
  if (item.isLost) return { state: "missing", reason: lostReason };
  if (item.listing === "unlisted") return { state: "unlisted", reason: "no configured source selects it" };
  if (summary?.profile?.movedTo && item.listing === "gone")
    return {
      state: "gone",
      reason: `it was renamed to ${summary.profile.movedTo}, which has an archive of its own`,
    };
  if (item.listing === "gone") return { state: "gone", reason: "its source no longer lists it" };
  if (isDeletedWiki(item)) return { state: "gone", reason: "the wiki no longer exists" };

  const reason = whyBehind(item, staleAfterMs, comparison);
  if (reason) {
    const hasSnapshot = typeof summary?.snapshot === "number" || (item.isStored && !item.status);
    const failed = lastError && `the last run failed: ${lastError.message}`;
    const progress = summary?.progress;
    const underWay =
      progress && `a fetch is under way: ${count(progress.steps, "step")}, ${formatBytes(progress.bytes)}`;
    return { state: hasSnapshot ? "stale" : "missing", reason: failed ?? underWay ?? reason };
  }
  const missing = missingLfsObjects(item, comparison);
  if (missing > 0) return { state: "incomplete", reason: `${count(missing, "LFS object")} could not be had` };
  return { state: "current" };
}

/** Says what the last verification found, if that was damage. */
export function damageOf(status: ArchiveStatus | undefined): string | undefined {
  const last = status?.lastVerification;
  return last?.ok === false
    ? `the verification at ${last.at} found ${count(last.problems, "problem")}`
    : undefined;
}

/**
 * Counts the missing LFS objects. A comparison's count is from the log, and wins: `status.json` lags after a killed
 * run.
 */
export function missingLfsObjects({ status }: InventoryItem, comparison?: Comparison): number {
  const inLog = comparison && "changedRefs" in comparison ? comparison.missingLfsObjects : undefined;
  return inLog ?? status?.summary?.missingLfsObjects ?? 0;
}

/** Returns why the archive may be behind its source, or undefined if it is not. */
function whyBehind(
  { status, isStored }: InventoryItem,
  staleAfterMs: number,
  comparison?: Comparison,
): string | undefined {
  if (comparison && "error" in comparison) return `its source cannot be read: ${comparison.error}`;
  if (!isStored) return "it has never been archived";
  if (!status) return "it has no record of a run";
  if (typeof status.summary?.snapshot !== "number") return "no run has finished";
  if (comparison) {
    const { changedRefs, excludedRefs = 0 } = comparison;
    if (excludedRefs > 0)
      return `its latest snapshot has ${count(excludedRefs, "ref")} that its refspecs exclude`;
    return changedRefs > 0 ? `${count(changedRefs, "ref")} changed at its source` : undefined;
  }
  if (status.lastError || status.fetching || status.summary.progress || !status.lastMatchAt)
    return "the last run did not finish";
  const ageMs = Date.now() - Date.parse(status.lastMatchAt);
  return ageMs <= staleAfterMs ? undefined : `it last matched its source ${formatDuration(ageMs)} ago`;
}

export function isDeletedWiki({ job, status }: InventoryItem): boolean {
  return Boolean(
    job?.optional && (status?.lastError?.code === "not-found" || status?.summary?.profile?.gone),
  );
}

/** Whether the repository should have a current archive. */
export function isExpected(item: InventoryItem): boolean {
  return (item.listing === "listed" || item.listing === "unknown") && !isDeletedWiki(item);
}

/**
 * Whether an archive has not matched its source for long enough to fire the alarm. A repository that was only just
 * discovered is not overdue: its first job is still in the queue.
 */
export function isOverdue({ status }: InventoryItem, staleAfterMs: number): boolean {
  if (!status) return false;
  const { lastMatchAt, summary, lastError, fetching } = status;
  const isOld = (time = ""): boolean => Date.now() - Date.parse(time) > staleAfterMs;
  const since = lastMatchAt ?? summary?.progress?.startedAt;
  if (since) return isOld(since);
  // Each try renews `fetching.since`, so only the count of stalls reveals a repository that kills every run.
  return Boolean(lastError) || (fetching?.stalls ?? 0) >= maxFetchStalls || isOld(fetching?.since);
}
