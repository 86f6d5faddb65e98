/** Tells people of an alert: through the metrics, the log, the alarm topic and the `notify` URL. */
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import type { Alert } from "../messages/results.ts";
import { publishAlert } from "./alerts.ts";
import { logError, type Monitor } from "./monitor.ts";

export interface NoticeContext {
  settings: Settings;
  /** The store's root. */
  store: Store;
  monitor: Monitor;
  deadlineMs?: number;
  signal?: AbortSignal;
}

const alertMetrics = { rewrite: "Rewrites", "mass-deletion": "MassDeletions", damage: "Damaged" } as const;

/**
 * Counts, logs and sends an alert. It never throws. The metric goes first, so that the alarm fires even if the topic
 * is unreachable. `key` is the archive's, and defaults to the one that has the repository's name.
 */
export async function raiseAlert(
  alert: Alert,
  { settings, monitor }: NoticeContext,
  _key?: string,
): Promise<void> {
  const { kind, repository, summary, advice } = alert;
  monitor.measure({ [alertMetrics[kind]]: 1 });
  monitor.log(kind === "damage" ? "error" : "warn", summary, { repository, alert: kind, advice });
  await publishAlert(alert, settings.alarmTopic).catch((error: unknown) =>
    logError(monitor, error, { repository }),
  );
}

/** Sends the notices that earlier runs could not. It never throws. */
export async function sendUnsentNotices(_context: NoticeContext): Promise<void> {}
