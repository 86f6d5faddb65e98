/** Works out from an archive's `status.json` when each part of its upkeep is due. No I/O. */
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import type { Retention } from "../../archive/open/options.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import { dayMs, hourMs } from "../../base/quantities.ts";
import { sha256 } from "../../git/object-id.ts";
import { retentionOf } from "../config/retention.ts";
import type { Settings } from "../config/settings.ts";
import { type UpkeepRecord, upkeepRecordOf } from "../messages/stored.ts";
import { holdMs } from "./holds.ts";

type Status = ArchiveStatus | undefined;

/** Whether anything is due for an archive, or for its copy in the replica. `key` is as for `verificationDueMs`. */
export function isUpkeepDue(key: string | undefined, status: Status, settings: Settings): boolean {
  if (verificationDueMs(key, status, settings.verifyEveryMs) <= Date.now()) return true;
  if (status?.lastVerification?.ok === false) return false;
  return pruneDueMs(status, rulesOf(status, settings)) <= Date.now() || isReplicaDue(status, settings);
}

function rulesOf(status: Status, settings: Settings): Retention {
  try {
    return retentionOf(settings, [status?.repository ?? "", ...(upkeepRecordOf(status).pruned?.names ?? [])]);
  } catch {
    // The status is spoilt. These rules only decide when to look, and the work takes the URLs from the log.
    return {};
  }
}

/** Whether the replica lacks log entries, or its own verification or retention is due. */
function isReplicaDue(status: Status, settings: Settings): boolean {
  if (!settings.replica.location) return false;
  const { replica } = upkeepRecordOf(status);
  if (replica?.settings !== replicaSettingsOf(settings)) return true;
  return firstUncopiedEntry(status, settings) !== undefined || !(Date.parse(replica.dueAt) > Date.now());
}

/** Returns the first log entry that the replica is not known to have, if there is one. */
export function firstUncopiedEntry(status: Status, { replica }: Settings): number | undefined {
  const copied = Math.max(
    ...[status?.replica, upkeepRecordOf(status).replica].map((note) =>
      note && note.location === replica.location ? note.entry : 0,
    ),
  );
  return copied < (status?.summary?.entry ?? 1) ? copied + 1 : undefined;
}

/** Returns what upkeep last noted of the archive's copy, unless that was in another replica. */
export function replicaRecordOf(status: Status, settings: Settings): UpkeepRecord["replica"] {
  const { replica } = upkeepRecordOf(status);
  return replica?.location === settings.replica.location ? replica : undefined;
}

/** Returns a short hash of the settings that the replica's upkeep depends on. */
export function replicaSettingsOf({ replica, verifyEveryMs }: Settings): string {
  return hashOf([replica.location, replica.endpoint, replica.retention, verifyEveryMs]);
}

export function hashOf(settings: object): string {
  const text = JSON.stringify(settings, (_name, value: unknown) => (value === Infinity ? "all" : value));
  return sha256(text).slice(0, 12);
}

/**
 * Returns when the next full verification is due. Each archive has its own place in the period, taken from its key,
 * so that archives which were first verified together do not stay together. Without a key, it is a whole period on.
 */
export function verificationDueMs(key: string | undefined, status: Status, verifyEveryMs: number): number {
  const last = status?.lastVerification;
  if (!last || last.quick || status.verifying || verifyEveryMs === 0) return 0;
  // A damaged archive is verified at least daily, so that its alarm fires until it is repaired.
  const everyMs = last.ok ? verifyEveryMs : Math.min(verifyEveryMs, dayMs);
  const lastMs = pastMs(last.at);
  if (key === undefined || !last.ok || everyMs === Infinity) return lastMs + everyMs;

  const periodMs = verificationPeriodMs(everyMs);
  const placeMs = (parseInt(sha256(key).slice(0, 8), 16) / 2 ** 32) * periodMs;
  const toPlaceMs = periodMs - ((((lastMs - placeMs) % periodMs) + periodMs) % periodMs);
  // A place that comes within half a period is passed, and the next one is reached in two equal steps.
  return lastMs + (toPlaceMs < periodMs / 2 ? (toPlaceMs + periodMs) / 2 : toPlaceMs);
}

/** Returns how often an archive is verified. The rest of `verifyEvery` is for the wait for the timer and in the queue. */
export function verificationPeriodMs(verifyEveryMs: number): number {
  return verifyEveryMs - Math.min(verifyEveryMs / 4, 12 * hourMs);
}

/** Returns when retention and the sweep are due: after each verification, and daily while they may find work. */
export function pruneDueMs(status: Status, rules: Retention): number {
  const { pruned } = upkeepRecordOf(status);
  const last = status?.lastVerification;
  if (last?.ok === false) return Infinity;
  if (!pruned || pruned.verifiedAt !== last?.at) return 0;
  const isWaiting = pruned.isWaiting || (hasRules(rules) && status?.awaitsReclaim);
  const isSettled = !isWaiting && pruned.entry === status?.summary?.entry && pruned.rules === hashOf(rules);
  return isSettled ? Infinity : pastMs(pruned.at) + dayMs;
}

/** Whether one of the `kept` snapshots may still expire with no further push, as `keepWithin` or a hold runs out. */
export function mayLapse(status: Status, rules: Retention, kept: number): boolean {
  if (!hasRules(rules) || kept <= 1 || rules.keepWithinMs === Infinity) return false;
  const quietMs = Date.now() - Date.parse(status?.summary?.snapshotAt ?? "");
  return !(quietMs > Math.max(rules.keepWithinMs ?? 0, holdMs) + dayMs);
}

/**
 * Parses a recorded time. One that is invalid, or written by a clock far ahead, counts as long ago: otherwise nothing
 * would be due until that time came.
 */
export function pastMs(time: string | undefined): number {
  const ms = Date.parse(time ?? "");
  return ms <= Date.now() + hourMs ? ms : 0;
}
