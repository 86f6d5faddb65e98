/** The last part of a pass of the schedule: writes the fleet's metrics, and sends notices. */
import { type Inventory, type InventoryItem, vanishedWarning } from "../discovery/inventory.ts";
import { problemsOf } from "../health/fleet-problems.ts";
import type { Monitor } from "../health/monitor.ts";
import { sendNotices } from "../health/notices.ts";
import { type NoticeContext, notifyOf } from "../health/notify.ts";
import { findingsOf } from "../health/notify/problems.ts";
import { healthOf, isExpected, isOverdue } from "../health/repository-health.ts";

const maxLoggedRepositories = 50;

/** Reports from what earlier runs recorded: the jobs just queued have yet to run. */
export async function reportHealth(
  inventory: Inventory,
  context: NoticeContext,
  startedMs: number,
): Promise<void> {
  const { settings, store, monitor } = context;
  const { staleAfterMs, alarmTopic, notify } = settings;
  measureFleet(inventory.items, staleAfterMs, monitor);
  if (alarmTopic) await sendNotices(problemsOf(inventory, staleAfterMs), store, alarmTopic, monitor);
  if (notify) await notifyOf(findingsOf(inventory, context, startedMs), context);
}

function measureFleet(items: InventoryItem[], staleAfterMs: number, monitor: Monitor): void {
  const expected = items.filter((item) => isExpected(item) && (item.isStored || !item.job?.optional));
  const overdue = expected.filter((item) => isOverdue(item, staleAfterMs));
  for (const item of overdue.slice(0, maxLoggedRepositories)) {
    monitor.log("warn", `stale because ${healthOf(item, staleAfterMs).reason}`, {
      repository: item.status?.repository,
    });
  }
  const vanished = items.filter(({ hasVanished }) => hasVanished);
  for (const { status } of vanished.slice(0, maxLoggedRepositories)) {
    monitor.log("warn", vanishedWarning, { repository: status?.repository });
  }
  monitor.measure({
    ExpectedRepositories: expected.length,
    CurrentRepositories: expected.filter((item) => healthOf(item, staleAfterMs).state === "current").length,
    StaleRepositories: overdue.length,
    VanishedRepositories: vanished.length,
    StoredBytes: items.reduce((sum, { status }) => sum + (status?.summary?.bytes ?? 0), 0),
  });
}
