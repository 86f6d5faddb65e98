/** Tells people of alerts and problems: through the metrics, the log, the alarm topic and the `notify` URL. */
import { requireEntry } from "../../archive/log/log.ts";
import { findArchive } from "../../archive/log/names.ts";
import { damagedSince, readStatus } from "../../archive/log/status-file.ts";
import { mapParallel } from "../../base/parallel.ts";
import { sha256 } from "../../git/object-id.ts";
import type { Store } from "../../store/store.ts";
import { parallelStatusReads, StoredStatuses } from "../discovery/stored-statuses.ts";
import type { Alert } from "../messages/results.ts";
import { publishAlert } from "./alerts.ts";
import { logError } from "./monitor.ts";
import { noticeText } from "./notify/chat-text.ts";
import { type NoticeContext, warnOfFailure } from "./notify/context.ts";
import { Outbox } from "./notify/outbox.ts";
import { addNotices, damageIn, type Findings } from "./notify/problems.ts";
import { findMissedAlerts, forgetSyncs } from "./notify/unfinished-syncs.ts";

export type { NoticeContext };

const alertMetrics = { rewrite: "Rewrites", "mass-deletion": "MassDeletions", damage: "Damaged" } as const;

/**
 * Counts, logs and sends an alert. It never throws. The metric goes first, so that the alarm fires even if the topic
 * is unreachable. `key` is the archive's, and defaults to the one that has the repository's name. Damage is in `store` and
 * dates from when the status there says, unless `damage` differs. Returns false if the alert's notice was neither stored nor sent.
 */
export async function raiseAlert(
  alert: Alert,
  context: NoticeContext,
  key?: string,
  damage: { archiveIn?: Store; since?: string } = {},
): Promise<boolean> {
  const { settings, store, monitor } = context;
  const { kind, repository, summary, advice } = alert;
  monitor.measure({ [alertMetrics[kind]]: 1 });
  monitor.log(kind === "damage" ? "error" : "warn", summary, { repository, alert: kind, advice });
  await publishAlert(alert, settings.alarmTopic).catch((error: unknown) =>
    logError(monitor, error, { repository }),
  );
  if (!settings.notify) return true;

  key ??= await findArchive(store, repository).catch(() => repository);
  const outbox = new Outbox(context);
  const notice = { id: await noticeIdOf(alert, key, store), text: noticeText(alert), createdMs: Date.now() };
  let ids = [notice.id];
  try {
    if (kind === "damage") {
      const { archiveIn = store, since = damagedSince(await readStatus(archiveIn, { key })) } = damage;
      const subject = archiveIn.location === store.location ? key : archiveIn.at(key).location;
      ids = await addNotices({ damage: [{ subject, since, content: alert }] }, context);
    } else {
      await outbox.add(notice);
    }
  } catch (error) {
    warnOfFailure(context, "a notice is not stored", error);
    return outbox.sendUnstored(notice);
  }
  for (const id of ids)
    await outbox
      .send(id)
      .catch((error: unknown) => warnOfFailure(context, "a notice may be late or repeated", error));
  return true;
}

/** Adds a notice for each new problem among the findings, and sends every notice that waits. It never throws. */
export async function notifyOf(findings: Findings, context: NoticeContext): Promise<void> {
  await addNotices(findings, context);
  await new Outbox(context)
    .sendAll()
    .catch((error: unknown) => warnOfFailure(context, "notices may be late or repeated", error));
}

/**
 * For upkeep: sends the notices that earlier runs could not, those of a killed sync, and those for damage that only
 * `status.json` shows. It never throws.
 */
export async function sendUnsentNotices(context: NoticeContext): Promise<void> {
  const { settings, store } = context;
  if (!settings.notify) return;
  const statuses = new StoredStatuses(store);
  await raiseMissedAlerts(context, statuses);
  const keys = await statuses.allKeys().catch((error: unknown) => {
    warnOfFailure(context, "damage may be noticed late", error);
    return [];
  });
  // Upkeep itself reports an archive whose status cannot be read.
  const archives = await mapParallel([...keys], parallelStatusReads, async (key) => ({
    key,
    status: await statuses.read(key).catch(() => undefined),
  }));
  await notifyOf({ damage: damageIn(archives, store) }, context);
}

/** Raises the alerts that a killed sync did not, and returns them. It never throws. */
export async function raiseMissedAlerts(context: NoticeContext, statuses: StoredStatuses): Promise<Alert[]> {
  const outbox = new Outbox(context);
  const raised: Alert[] = [];
  try {
    const { owners, alerts } = await findMissedAlerts(context.store, statuses);
    let isKept = true;
    for (const { alert, key } of alerts) {
      if (await outbox.has(await noticeIdOf(alert, key, context.store))) continue;
      if (!(await raiseAlert(alert, context, key))) isKept = false;
      raised.push(alert);
    }
    if (isKept) await forgetSyncs(context.store, owners);
  } catch (error) {
    warnOfFailure(context, "the alerts of a sync that was killed may be late", error);
  }
  return raised;
}

/**
 * Returns the same id however often a rewrite or a mass deletion is found. The hash of the snapshot's log entry tells
 * it from one with the same number in an archive that was made afresh.
 */
async function noticeIdOf({ kind, snapshot = 0 }: Alert, key: string, store: Store): Promise<string> {
  const entry = snapshot > 0 ? await requireEntry(store.at(key), snapshot).catch(() => undefined) : undefined;
  return `${kind}-${sha256(key + (entry?.sha256 ?? "")).slice(0, 32)}-${snapshot}`;
}
