/** The `sync` command: discovers the fleet's repositories and archives them in this process, without a queue. */
import { messageOf } from "../../base/errors.ts";
import { reportAbout } from "../../base/events.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { Connections } from "../../remote/http/connections.ts";
import { isMetadataSet } from "../config/metadata-setting.ts";
import type { Settings } from "../config/settings.ts";
import { resolveTarget } from "../credentials/target.ts";
import { discover, requireSpecs } from "../discovery/discover.ts";
import { type InventoryItem, takeInventory, vanishedWarning } from "../discovery/inventory.ts";
import { StoredStatuses } from "../discovery/stored-statuses.ts";
import { isWikiUrl } from "../forges/forge.ts";
import { warningMonitor } from "../health/monitor.ts";
import { isDeletedWiki } from "../health/repository-health.ts";
import { rebuildIndex } from "../identity/id-index.ts";
import { followMissing } from "../identity/missing.ts";
import type { Job } from "../messages/job.ts";
import { type Alert, failureOf, type SyncOutcome, type SyncResult } from "../messages/results.ts";
import { withMetadataWarnings } from "./metadata-warnings.ts";
import { ParallelRuns } from "./parallel-runs.ts";
import { runTarget } from "./run-target.ts";
import type { SyncedMetadata, SyncMetadataOptions } from "./sync-metadata.ts";
import { SyncNotices } from "./sync-notices.ts";

export interface SyncOptions extends SyncMetadataOptions {
  /** How many repositories at once. They share the memory and the scratch disk. Default: 4. */
  jobs?: number;
  /** Called as each repository's git data finishes, to show progress. */
  onOutcome?(outcome: SyncOutcome, done: number, total: number): void;
}

interface SyncedRepository {
  outcome: SyncOutcome;
  alerts: Alert[];
  /** The key of the archive that the run used. */
  key?: string;
}

/** Archives every selected repository. One that fails is reported in the result, and does not stop the others. */
export async function sync(settings: Settings, options: SyncOptions): Promise<SyncResult> {
  const connections = new Connections(options);
  try {
    return await syncAll(settings, { ...options, connections });
  } finally {
    connections.close();
  }
}

async function syncAll(settings: Settings, options: SyncOptions): Promise<SyncResult> {
  const { store, jobs = 4, deadlineMs, onOutcome, isFull, onMetadata, ...access } = options;
  requireSpecs(settings);
  const monitor = warningMonitor(options.report);
  const notices = new SyncNotices({ settings, store, monitor, deadlineMs, signal: options.signal });
  const discoveries = await withMetadataWarnings(
    await discover(settings, { ...access, deadlineMs }),
    settings,
  );
  options.signal?.throwIfAborted();
  const statuses = new StoredStatuses(store);
  const { items, reports } = await takeInventory(store, discoveries, settings.staleAfterMs, statuses);
  await rebuildIndex(
    store,
    items.flatMap(({ job }) => job ?? []),
    statuses,
  );
  const missedAlerts = await notices.begin(statuses);
  // This goes first, since an archive without an id learns here that a listed repository is its own, renamed.
  await mapParallel(
    items.filter(({ isUnexplained }) => isUnexplained),
    jobs,
    (item) => explain(item, settings, options),
  );
  // The longest wait goes first, so that repeated syncs with a time limit reach every repository.
  const queue = items.sort((a, b) => lastAttemptMs(a) - lastAttemptMs(b)).filter(({ job }) => job);

  const runs = new ParallelRuns(Math.min(jobs, queue.length), settings.maxScratchBytes);
  let done = 0;
  const synced = await mapParallel(queue, jobs, async (item): Promise<SyncedRepository> => {
    const job = item.job!;
    const isLate = Date.now() >= (deadlineMs ?? Infinity);
    const one: SyncedRepository = isLate
      ? { outcome: { repository: job.repository, status: "skipped" }, alerts: [] }
      : await syncOne(job, runs, settings, { ...access, store, deadlineMs });
    await notices.raise(one.alerts, one.key);
    options.signal?.throwIfAborted();
    onOutcome?.(one.outcome, ++done, queue.length);
    return one;
  });
  const archives = synced.map(({ outcome, key }, nth) => ({ ...outcome, key: key ?? queue[nth]!.key }));
  const byKey = (all: SyncOutcome[]): Map<string, SyncOutcome> =>
    new Map(queue.map(({ key }, nth) => [key, all[nth]!]));
  let metadata: SyncedMetadata | undefined;
  if (isMetadataSet(settings)) {
    await notices.beforeMetadata({ items, reports }, byKey(synced.map(({ outcome }) => outcome)));
    const { syncMetadata } = await import("./sync-metadata.ts");
    metadata = await syncMetadata(archives, statuses, settings, {
      ...access,
      store,
      deadlineMs,
      jobs,
      isFull,
      onMetadata,
    });
  }
  const outcomes = synced.map(({ outcome }): SyncOutcome => {
    const found = metadata?.outcomes.get(outcome.repository);
    return found ? { ...outcome, metadata: found } : outcome;
  });

  const counts = { archived: 0, unchanged: 0, partial: 0, failed: 0, absent: 0, skipped: 0 };
  for (const { status } of outcomes) counts[status]++;
  const tallies = metadata ? [counts, metadata.counts] : [counts];
  const failed = tallies.some((each) => each.failed > 0) || reports.some(({ error }) => error);
  const status = failed
    ? "failed"
    : tallies.some((each) => each.partial + each.skipped > 0)
      ? "partial"
      : "ok";
  await notices.end(status, { items, reports }, byKey(outcomes));
  return {
    status,
    sources: reports,
    counts,
    ...(metadata && { metadataCounts: metadata.counts }),
    repositories: outcomes.filter(({ status }) => status !== "absent"),
    alerts: [...missedAlerts, ...synced.flatMap(({ alerts }) => alerts)],
  };
}

/** Records what became of a repository that is no longer listed. One that has gone gets a warning, this one time. */
async function explain(
  { key, status }: InventoryItem,
  settings: Settings,
  options: SyncOptions,
): Promise<void> {
  const report = (kind: "notice" | "warning", text: string): void =>
    options.report?.({ kind, message: printable(`${status?.repository || key}: ${text}`) });
  try {
    const profile = await followMissing(key, { isAbsent: true }, settings, options);
    if (!profile) return;
    if (!profile.gone || profile.movedTo) report("notice", `renamed to ${profile.movedTo ?? profile.url}`);
    else if (!isWikiUrl(profile.url)) report("warning", vanishedWarning);
  } catch (error) {
    options.signal?.throwIfAborted();
    report("warning", `${vanishedWarning}. That is not recorded: ${messageOf(error)}`);
  }
}

/** Returns when a repository was last tried, or 0 if it never was. */
function lastAttemptMs(item: InventoryItem): number {
  const attemptMs = isDeletedWiki(item) ? NaN : Date.parse(item.status?.lastAttemptAt ?? "");
  // Probing an absent wiki leaves no record. It counts as just tried, or it would always go first.
  return attemptMs || (item.job?.optional ? Date.now() : 0);
}

async function syncOne(
  { repository, optional, sighting }: Job,
  runs: ParallelRuns,
  settings: Settings,
  options: SyncOptions,
): Promise<SyncedRepository> {
  const { store, deadlineMs, ...access } = options;
  const report = reportAbout(repository, options.report);
  const target = resolveTarget(settings, repository, { ...access, report });
  const {
    outcome: run,
    alerts,
    key,
  } = await runs.run((share) =>
    runTarget(target, settings, { store, deadlineMs, optional, sighting, ...share }),
  );
  for (const { ref, new: id, reason } of run.result?.unservedPushes ?? [])
    report({
      kind: "warning",
      message: printable(`${id}, once the tip of ${ref}, is not archived: ${reason}`),
    });
  const outcome =
    run.status === "failed" ? { repository, ...run, error: failureOf(run.error) } : { repository, ...run };
  return { outcome, alerts, key };
}
