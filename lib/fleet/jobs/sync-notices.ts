/** What one `sync` tells people: its alerts, the problems that remain after it, and the heartbeat. */
import { metadataKeyOf } from "../../archive/log/location.ts";
import { type ArchiveStatus, readStatus } from "../../archive/log/status-file.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Inventory, InventoryItem } from "../discovery/inventory.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import type { FleetProblem } from "../health/fleet-problems.ts";
import { notifyOf, raiseAlert, raiseMissedAlerts } from "../health/notify.ts";
import { type NoticeContext, warnOfFailure } from "../health/notify/context.ts";
import { sendHeartbeat } from "../health/notify/heartbeat.ts";
import { type Findings, findingsOf } from "../health/notify/problems.ts";
import { forgetSyncs, recordSync } from "../health/notify/unfinished-syncs.ts";
import { isMetadataProblem } from "../messages/metadata-health.ts";
import type { Alert, MetadataOutcome, SyncOutcome, SyncResult } from "../messages/results.ts";

/** Each listed repository's outcome, by the key of its inventory item. */
export type OutcomesByKey = ReadonlyMap<string, SyncOutcome>;

/** None of its methods throws. */
export class SyncNotices {
  private readonly startedMs = Date.now();
  /** This sync's record, which stays if it is killed or an alert is lost, so that a later run looks for its alerts. */
  private owners: string[] = [];

  constructor(private readonly context: NoticeContext) {}

  /** Call this before the first run. Returns the alerts that an earlier sync was killed before it raised. */
  async begin(statuses: StoredStatuses): Promise<Alert[]> {
    const { context } = this;
    if (!context.settings.notify) return [];
    const missed = await raiseMissedAlerts(context, statuses);
    this.owners = await recordSync(context.store).then(
      (owner) => [owner],
      (error: unknown) => {
        warnOfFailure(context, "if this sync is killed, it may lose an alert", error);
        return [];
      },
    );
    return missed;
  }

  async raise(alerts: Alert[], key: string | undefined): Promise<void> {
    for (const alert of alerts) if (!(await raiseAlert(alert, this.context, key))) this.owners = [];
  }

  /** Reports the problems of the git data, so that they need not wait for the metadata. Only `end` clears any. */
  async beforeMetadata(inventory: Inventory, outcomes: OutcomesByKey): Promise<void> {
    if (this.context.settings.notify)
      await notifyOf(
        { ...(await this.findings(inventory, outcomes, [])), examined: undefined },
        this.context,
      );
  }

  async end(status: SyncResult["status"], inventory: Inventory, outcomes: OutcomesByKey): Promise<void> {
    const { context } = this;
    const unsettled = await this.unsettledMetadata(inventory, outcomes);
    if (status === "ok" || (status === "partial" && this.keepsUp(inventory, outcomes) && unsettled.keepsUp))
      await sendHeartbeat(context);
    if (!context.settings.notify) return;
    // If this fails, the next run only looks for alerts that it does not find.
    await forgetSyncs(context.store, this.owners).catch(() => undefined);
    await notifyOf(await this.findings(inventory, outcomes, unsettled.problems), context);
  }

  private async findings(
    inventory: Inventory,
    outcomes: OutcomesByKey,
    ofMetadata: FleetProblem[],
  ): Promise<Findings> {
    const items = await mapParallel(inventory.items, parallelStatusReads, (item) =>
      this.afterRun(item, outcomes.get(item.key)),
    );
    const succeeded = new Set([...outcomes].flatMap(([key, outcome]) => (isSuccess(outcome) ? key : [])));
    return findingsOf({ ...inventory, items }, this.context, this.startedMs, ofMetadata, succeeded);
  }

  /** Whether each repository that the time limit left unfinished has matched its source within `staleAfter`. */
  private keepsUp({ items }: Inventory, outcomes: OutcomesByKey): boolean {
    return items.every(({ key, job, status }) => {
      const outcome = outcomes.get(key);
      if (!outcome || isSuccess(outcome)) return true;
      // A wiki that has no archive, or has gone, most likely does not exist.
      if (job?.optional && (!status?.summary || status.summary.profile?.gone)) return true;
      const ageMs = Date.now() - Date.parse(status?.lastMatchAt ?? "");
      return !status?.lastError && ageMs <= this.context.settings.staleAfterMs;
    });
  }

  /** Judges the metadata archives that this sync has not brought up to date, as it has left them. */
  private async unsettledMetadata(
    { items }: Inventory,
    outcomes: OutcomesByKey,
  ): Promise<{ problems: FleetProblem[]; keepsUp: boolean }> {
    const { settings, store } = this.context;
    const left = items.flatMap((item) => {
      const outcome = outcomes.get(item.key)?.metadata;
      return (outcome ? !isSuccess(outcome) : item.metadata) ? { item, outcome } : [];
    });
    if (left.length === 0 || !(settings.notify || settings.heartbeat)) return { problems: [], keepsUp: true };
    const read = (key: string): Promise<ArchiveStatus | undefined> =>
      readStatus(store, { key }).catch(() => undefined);
    const after = await mapParallel(
      left,
      parallelStatusReads,
      async ({ item, outcome }): Promise<InventoryItem> => {
        if (!outcome) return item;
        const key = metadataKeyOf(item.key);
        const [own = item.status, status = item.metadata?.status] = await Promise.all([
          read(item.key),
          read(key),
        ]);
        return {
          ...item,
          status: own,
          metadata: { key, status: withFailure(status, outcome, item.job!.repository) },
        };
      },
    );
    const [{ metadataHealthOf }, { metadataProblemsOf }] = await Promise.all([
      import("../health/metadata-health.ts"),
      import("../health/metadata-problems.ts"),
    ]);
    return {
      problems: metadataProblemsOf(after, settings),
      keepsUp: !after.some((item) => isMetadataProblem(metadataHealthOf(item, settings))),
    };
  }

  /** Returns an item as this sync has left it. Only the status of one that may have a problem is read again. */
  private async afterRun(item: InventoryItem, outcome: SyncOutcome | undefined): Promise<InventoryItem> {
    if (!item.isUnexplained && outcome?.status !== "failed" && outcome?.status !== "partial") return item;
    const { key, job, status: before } = item;
    const status = (await readStatus(this.context.store, { key }).catch(() => undefined)) ?? before;
    const profile = status?.summary?.profile;
    if (!job) {
      const isRenamed = profile && profile.url !== (before?.summary?.profile?.url ?? before?.repository);
      return { ...item, status, listing: profile?.gone ? "gone" : isRenamed ? "unlisted" : item.listing };
    }
    return { ...item, status: withFailure(status, outcome, job.repository) };
  }
}

/** Adds a run's failure to a status if the store did not take the record of it, as when its disk is full. */
function withFailure(
  status: ArchiveStatus | undefined,
  outcome: SyncOutcome | MetadataOutcome | undefined,
  repository: string,
): ArchiveStatus | undefined {
  if (outcome?.status !== "failed" || outcome.result || status?.lastError) return status;
  const lastError = { ...outcome.error, at: new Date().toISOString(), retryable: false };
  return { format: 1, repository, ...status, lastError };
}

function isSuccess({ status }: SyncOutcome | MetadataOutcome): boolean {
  return status === "archived" || status === "unchanged" || status === "absent";
}
