/** The last part of a pass of the schedule: writes the fleet's metrics, and sends notices. */
import type { Settings } from "../config/settings.ts";
import { type Inventory, type InventoryItem, vanishedWarning } from "../discovery/inventory.ts";
import { problemsOf } from "../health/fleet-problems.ts";
import { isMetadataOverdue, metadataHealthOf, withMetadataHealth } from "../health/metadata-health.ts";
import { metadataProblemsOf } from "../health/metadata-problems.ts";
import { expectsMetadata } from "../health/metadata-support.ts";
import type { Monitor } from "../health/monitor.ts";
import { sendNotices } from "../health/notices.ts";
import { type NoticeContext, notifyOf } from "../health/notify.ts";
import { findingsOf } from "../health/notify/problems.ts";
import { type Health, healthOf, isExpected, isOverdue } from "../health/repository-health.ts";

const maxLoggedRepositories = 50;

/** Reports from what earlier runs recorded: the jobs just queued have yet to run. */
export async function reportHealth(
  inventory: Inventory,
  context: NoticeContext,
  startedMs: number,
): Promise<void> {
  const { settings, store, monitor } = context;
  const { staleAfterMs, alarmTopic, notify } = settings;
  measureFleet(inventory.items, settings, monitor);
  const ofMetadata = metadataProblemsOf(inventory.items, settings);
  if (alarmTopic) {
    const { problems, unknown } = problemsOf(inventory, staleAfterMs);
    await sendNotices({ problems: [...problems, ...ofMetadata], unknown }, store, alarmTopic, monitor);
  }
  if (notify) await notifyOf(findingsOf(inventory, context, startedMs, ofMetadata), context);
}

function measureFleet(items: InventoryItem[], settings: Settings, monitor: Monitor): void {
  const { staleAfterMs } = settings;
  const health = (item: InventoryItem): Health =>
    withMetadataHealth(healthOf(item, staleAfterMs), metadataHealthOf(item, settings));
  const expected = items.filter((item) => isExpected(item) && (item.isStored || !item.job?.optional));
  const overdue = expected.filter(
    (item) =>
      isOverdue(item, staleAfterMs) ||
      (isMetadataOverdue(item.metadata?.status, staleAfterMs) && expectsMetadata(item, settings)),
  );
  for (const item of overdue.slice(0, maxLoggedRepositories)) {
    monitor.log("warn", `stale because ${health(item).reason}`, {
      repository: item.status?.repository,
    });
  }
  const vanished = items.filter(({ hasVanished }) => hasVanished);
  for (const { status } of vanished.slice(0, maxLoggedRepositories)) {
    monitor.log("warn", vanishedWarning, { repository: status?.repository });
  }
  monitor.measure({
    ExpectedRepositories: expected.length,
    CurrentRepositories: expected.filter((item) => health(item).state === "current").length,
    StaleRepositories: overdue.length,
    VanishedRepositories: vanished.length,
    StoredBytes: items
      .flatMap(({ status, metadata }) => [status, metadata?.status])
      .reduce((sum, status) => sum + (status?.summary?.bytes ?? 0), 0),
  });
}
