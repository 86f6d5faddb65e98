/**
 * Keeps track of a deleted repository that a restore is creating again. The new repository has a new id, so a run gives
 * it an archive of its own, even while it is half filled. That archive must not pass for the restored repository.
 */
import { dayMs, hourMs } from "../../base/quantities.ts";
import { isBranchOrTag } from "../../git/ref-name.ts";
import type { Store } from "../../store/store.ts";
import { latestSnapshotNumber } from "../log/copied.ts";
import { ignoreDamage } from "../log/document.ts";
import { archiveKey, type ArchiveName, isGivenByKey } from "../log/location.ts";
import { loadState } from "../log/manifest.ts";
import { readHolders } from "../log/names.ts";
import type { State } from "../log/state.ts";
import { readStatus, StatusFile } from "../log/status-file.ts";

/** Notes in the deleted repository's `status.json` that its restore has begun, or with `false` that it is complete. */
export async function markRecreation(store: Store, key: string, isUnderWay: boolean): Promise<void> {
  const file = new StatusFile(store.at(key));
  if (!isUnderWay && (await file.read()).recreatedAt === undefined) return;
  await file.update(() => ({ recreatedAt: isUnderWay ? new Date().toISOString() : undefined }));
}

/** Whether the archive `successor` is of an unfinished restore of the archive `deleted`, and of nothing more. */
export async function isUnfinishedCopy(store: Store, deleted: string, successor: string): Promise<boolean> {
  const startedMs = Date.parse((await readStatus(store, { key: deleted }))?.recreatedAt ?? "");
  if (!startedMs) return false;
  const [old, copy] = await Promise.all(
    [deleted, successor].map(async (key) => (await loadState(store.at(key)).catch(ignoreDamage))?.state),
  );
  // The hour allows for the forge's clock, and for a wait on its rate limit.
  if (!old || !copy || !(Math.abs(Date.parse(copy.profile?.createdAt ?? "") - startedMs) < hourMs))
    return false;
  // After a day, a repository with refs of its own is in use, even if the restore never finished.
  const isOwn = ([ref, { id }]: [string, { id: string }]): boolean =>
    isBranchOrTag(ref) && old.refs.get(ref)?.id !== id;
  return Date.now() - startedMs < dayMs || ![...copy.refs].some(isOwn);
}

/** Returns `name`, or the deleted repository's archive if the one that has the name is its unfinished copy. */
export async function pastUnfinishedCopy(store: Store, name: ArchiveName): Promise<ArchiveName> {
  if (isGivenByKey(name)) return name;
  const [deleted, successor] = (await readHolders(store, archiveKey(name))).slice(-2);
  const isUnfinished =
    deleted && successor && (await isUnfinishedCopy(store, deleted.archive, successor.archive));
  return isUnfinished ? { key: deleted.archive } : name;
}

/**
 * For an archive that has never had a ref: returns the archive that had its name before, if that has any. Someone who
 * creates a deleted repository again by hand, to push to it, leaves such a pair.
 */
export async function formerWithRefs(
  store: Store,
  key: string,
  { packs, repository }: State,
): Promise<{ key: string; snapshot: number } | undefined> {
  if (packs.length > 0 || !repository) return undefined;
  const [former, holder] =
    (await readHolders(store, archiveKey(repository)).catch(ignoreDamage))?.slice(-2) ?? [];
  if (!former || holder?.archive !== key) return undefined;
  const state = (await loadState(store.at(former.archive)).catch(ignoreDamage))?.state;
  const hasRefs = state?.profile?.gone && state.snapshot && state.refs.size > 0;
  return hasRefs ? { key: former.archive, snapshot: latestSnapshotNumber(state)! } : undefined;
}
