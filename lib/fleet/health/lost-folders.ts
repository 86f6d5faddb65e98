/** Finds and words the loss of an archive's whole folder, in the store or in the replica. */
import type { LostCopy } from "../../archive/copy.ts";
import { ignoreDamage } from "../../archive/log/document.ts";
import { parentOfMetadata } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { readStatus } from "../../archive/log/status-file.ts";
import { printable } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Alert } from "../messages/results.ts";
import { archiveNoun } from "./alerts.ts";
import { type NoticeContext, raiseAlert } from "./notify.ts";

export interface LostOriginal {
  alert: Alert;
  /** The time of the copy's latest snapshot, which tells this loss from a later one. */
  since: string | undefined;
}

/** Returns the alert for a key that has a copy in the replica, and no archive in the store. */
export async function findLostOriginal(
  key: string,
  store: Store,
  replica: Store,
): Promise<LostOriginal | undefined> {
  const copy = await heldAt(key, replica);
  if (!copy || (await heldAt(key, store))) return undefined;
  const [original, kept] = [store, replica].map((each) => printable(each.at(key).location, 4000));
  const alert: Alert = {
    kind: "damage",
    repository: copy.repository,
    summary: `The ${archiveNoun(key)} is missing from the store, and only its copy in the replica is left.`,
    advice: `To get it back, move ${kept} to ${original}. If it was removed on purpose, move the copy out of the replica, or delete it.`,
  };
  return { alert, since: copy.snapshotAt };
}

/** Raises the alert for a copy that has gone from the replica, and returns it. */
export async function raiseLostCopy(
  { key, repository, notedAt }: LostCopy,
  replica: Store,
  context: NoticeContext,
): Promise<Alert> {
  const alert: Alert = {
    kind: "damage",
    repository,
    summary: `${parentOfMetadata(key) ? "Its metadata archive's" : "Its"} copy is missing from the replica, and is being made afresh.`,
    advice: `Snapshots that only the copy kept are not in the new one. If ${printable(replica.location, 4000)} is on a disk, check that it is mounted.`,
  };
  await raiseAlert(alert, context, key, { archiveIn: replica, since: notedAt });
  return alert;
}

/** Says what a store holds at `key`, if anything. The log is read only if the status has no summary. */
async function heldAt(
  key: string,
  store: Store,
): Promise<{ repository: string; snapshotAt?: string } | undefined> {
  const { repository, summary } = (await readStatus(store, { key })) ?? {};
  if (summary) return { repository: repository || key, snapshotAt: summary.snapshotAt ?? undefined };
  const { state } = (await loadState(store.at(key)).catch(ignoreDamage)) ?? {};
  if (!state) return { repository: key };
  return state.entry > 0 ? { repository: state.repository, snapshotAt: state.snapshot?.time } : undefined;
}
