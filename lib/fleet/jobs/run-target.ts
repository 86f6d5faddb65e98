/**
 * Archives one target, and finds the alerts that the run calls for. The archive function and `sync` both use it.
 */
import { runArchive } from "../../archive/archive.ts";
import { archiveKey } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { readStatus, recordFailure } from "../../archive/log/status-file.ts";
import type { RunOptions } from "../../archive/open/options.ts";
import type { ArchiveResult, Gap } from "../../archive/open/results.ts";
import { PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import { hasRefs, isMissingOnGitea } from "../discovery/probe.ts";
import { pushHistoryOf } from "../discovery/push-history.ts";
import { alertsOfRun, alertsSince } from "../health/alerts-since.ts";
import { identifierOf } from "../identity/identify.ts";
import { followMissing } from "../identity/missing.ts";
import type { Sighting } from "../messages/job.ts";
import type { Alert } from "../messages/results.ts";

export type RunOutcome =
  | { status: ArchiveResult["status"]; result: ArchiveResult }
  /** An LFS gap is a failure that still has a `result`. */
  | { status: "failed"; error: PackvaultError; result?: ArchiveResult }
  /** A wiki that was never created, or is gone. */
  | { status: "absent"; result?: undefined };

export type RunTargetOptions = Pick<
  RunOptions,
  | "store"
  | "deadlineMs"
  | "mayDelete"
  | "maxMemoryBytes"
  | "maxScratchBytes"
  | "hasShare"
  | "pushes"
  | "isBrief"
  | "compacts"
> & {
  /** Applies if it is less than the target's own. */
  maxPackBytes?: number;
  /** Set for a wiki, whose absence is not a failure. */
  optional?: boolean;
  sighting?: Sighting;
};

export interface TargetRun {
  outcome: RunOutcome;
  /** The key of the archive that the run used. Absent for a wiki that needed no run. */
  key?: string;
  alerts: Alert[];
  isCompactionDue?: boolean;
}

/**
 * Runs `archive` for a target. It never throws: a failure is recorded in the archive's `status.json`, and returned.
 * The caller must send the alerts, which even a failed run may have.
 */
export async function runTarget(
  target: Target,
  settings: Settings,
  { optional, maxPackBytes, sighting, ...options }: RunTargetOptions,
): Promise<TargetRun> {
  const { store, pushes = [] } = options;
  const startedMs = Date.now();
  try {
    // A wiki that has no refs now may still serve what was pushed to it.
    if (optional && pushes.length === 0 && (await isStillAbsent(target, store)))
      return { outcome: { status: "absent" }, alerts: [] };
    // `expected`: the URL is configured and no typing error, so a failure is recorded even before the first snapshot.
    const { result, key, branchesAndTags, isCompactionDue } = await runArchive(target.repository, {
      ...target.options,
      ...options,
      identify: identifierOf(target, settings, store, { sighting, pushes }),
      ...(maxPackBytes && { maxPackBytes: Math.min(maxPackBytes, target.options.maxPackBytes ?? Infinity) }),
      pushHistory: pushHistoryOf(target, settings),
      expected: true,
    });
    const alerts = await alertsOfRun({ ...result, branchesAndTags }, store, key, target.options.report);
    const error = result.status === "partial" ? undefined : lfsFailure(result.gaps);
    return {
      outcome: error ? { status: "failed", error, result } : { status: result.status, result },
      key,
      alerts,
      isCompactionDue,
    };
  } catch (thrown) {
    // The run may have failed after its commit. The next run would find nothing changed, and raise no alert.
    const key = await keyOf(target, store);
    const alerts = await alertsSince({ key }, store, startedMs, Date.now());
    const error = toPackvaultError(thrown);
    const isGone = optional && (await recordIfWikiIsGone(target, store, key, error));
    // If this fails, the next run that does not find the source tries again.
    if (isGone || error.code === "not-found")
      await recordIfGone(target, settings, store, key, Boolean(isGone)).catch(() => undefined);
    return { outcome: isGone ? { status: "absent" } : { status: "failed", error }, key, alerts };
  }
}

/** After a run has not found its source: records that it has gone, if it is a wiki or the forge says so by its id. */
async function recordIfGone(
  target: Target,
  settings: Settings,
  store: Store,
  key: string,
  isWiki: boolean,
): Promise<void> {
  const summary = (await readStatus(store, { key }))?.summary;
  if (summary && (isWiki || summary.profile?.id !== undefined))
    await followMissing(key, { isAbsent: isWiki }, settings, { ...target.options, store });
}

/** Returns the key of the archive that has the target's name, or the name's own if the store does not tell. */
function keyOf({ repository }: Target, store: Store): Promise<string> {
  return findArchive(store, repository).catch(() => archiveKey(repository));
}

/** Whether a wiki that has no archive, or was not found by the last run, still has no refs at its source. */
async function isStillAbsent(target: Target, store: Store): Promise<boolean> {
  const status = await readStatus(store, { key: await keyOf(target, store) });
  return (
    (!status || status.summary?.profile?.gone || status.lastError?.code === "not-found") &&
    !(await hasRefs(target))
  );
}

/**
 * Returns whether a run failed because its wiki no longer exists. If so, records that in `status.json` and warns.
 */
async function recordIfWikiIsGone(
  target: Target,
  store: Store,
  key: string,
  error: PackvaultError,
): Promise<boolean> {
  if (error.code !== "not-found" && !(await isMissingOnGitea(target, error))) return false;
  const gone = new PackvaultError("not-found", "it no longer exists");
  // If this fails, the run's own error stays on record, and the next run tries again.
  if (error.code !== "not-found") await recordFailure(store, { key }, gone).catch(() => undefined);
  const why = error.code === "not-found" ? error : gone;
  target.options.report?.({ kind: "warning", message: `this wiki is passed over: ${why.problem}` });
  return true;
}

/**
 * Returns an error if LFS objects are missing: the git data is committed, but the run has not succeeded. The error
 * is retryable if any object's failure was temporary.
 */
function lfsFailure(gaps: readonly Gap[]): PackvaultError | undefined {
  const missing = gaps.filter((gap) => gap.kind === "lfs");
  const temporary = missing.filter(({ retryable }) => retryable);
  const first = temporary[0] ?? missing[0];
  if (!first) return undefined;
  const problem = `${count(missing.length, "LFS object")} could not be archived (${printable(first.reason, 300)})`;
  return new PackvaultError("missing-object", problem, {
    remedy:
      "The git data is stored, and the next run tries again." +
      (temporary.length > 0 ? "" : " If the source never had an object, packvault acknowledge accepts that."),
    retryable: temporary.length > 0,
    retryAfterMs: temporary.reduce((ms, gap) => Math.max(ms, gap.retryAfterMs ?? 0), 0) || undefined,
  });
}
