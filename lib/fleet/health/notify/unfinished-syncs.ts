/**
 * Finds the alerts that a sync lost by being killed between a commit and its alert. Each sync records its start in
 * `_notices/state.json` until it ends. The functions need no such record, since the queue retries their jobs.
 */
import { entryKey } from "../../../archive/log/keys.ts";
import { isRunning, Scratch } from "../../../archive/open/scratch.ts";
import { hasCode } from "../../../base/errors.ts";
import { mapParallel } from "../../../base/parallel.ts";
import type { Store } from "../../../store/store.ts";
import { parallelStatusReads, type StoredStatuses } from "../../discovery/stored-statuses.ts";
import type { Alert } from "../../messages/results.ts";
import { readAlerts } from "../alerts-since.ts";
import { readState, updateState } from "./state.ts";

export interface MissedAlerts {
  /** The syncs that did not end. */
  owners: string[];
  /** Every alert since the first of them began, raised or not, with its archive's key. */
  alerts: { alert: Alert; key: string }[];
}

/** Records that a sync begins, and returns its name for `forgetSyncs`. */
export async function recordSync(store: Store): Promise<string> {
  const own = { owner: new Scratch().name, startedMs: Date.now() };
  await updateState(store, ({ syncs }) => ({ syncs: [...syncs, own] }));
  return own.owner;
}

export async function forgetSyncs(store: Store, owners: string[]): Promise<void> {
  if (owners.length === 0) return;
  await updateState(store, ({ syncs }) => ({ syncs: syncs.filter(({ owner }) => !owners.includes(owner)) }));
}

/** A sync that is running on another machine counts as killed. That only costs requests. */
export async function findMissedAlerts(store: Store, statuses: StoredStatuses): Promise<MissedAlerts> {
  const killed = (await readState(store)).state.syncs.filter(({ owner }) => !isRunning(owner));
  if (killed.length === 0) return { owners: [], alerts: [] };
  const sinceMs = Math.min(...killed.map(({ startedMs }) => startedMs));
  const found = await mapParallel(await statuses.repositoryKeys(), parallelStatusReads, async (key) => {
    const { snapshotAt, entry = 0 } = (await statuses.read(key))?.summary ?? {};
    // A run that was killed has not updated `status.json`.
    const hasChanged =
      Date.parse(snapshotAt ?? "") >= sinceMs ||
      (await store.at(key).stat(entryKey(entry + 1))) !== undefined;
    if (!hasChanged) return [];
    const alerts = await readAlerts({ key }, store, { sinceMs, untilMs: Infinity }).catch(
      (error: unknown) => {
        // A log that is damaged has its own notice, and would fail every later search too.
        if (hasCode(error, "store")) throw error;
        return [];
      },
    );
    return alerts.toReversed().map((alert) => ({ alert, key }));
  });
  return { owners: killed.map(({ owner }) => owner), alerts: found.flat() };
}
