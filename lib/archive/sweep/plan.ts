/** Decides which files a sweep deletes, and which it must keep. Nothing here changes the store. */
import { mapParallel } from "../../base/parallel.ts";
import type { StoredObject } from "../../store/store.ts";
import { writtenTime } from "../log/copied.ts";
import type { LfsRecord } from "../log/format.ts";
import { entryKey, lfsKey } from "../log/keys.ts";
import { readEntries } from "../log/log.ts";
import { isInDoubt } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { SparePacks } from "./spare-packs.ts";
import { listUnlisted, type UnlistedPack } from "./unlisted-packs.ts";

export interface SweepPlan {
  /** The packs to delete, once their replacements have been read back. */
  duePacks: UnlistedPack[];
  /** The other files to delete. */
  due: StoredObject[];
  /** The keys of files that would be due, but are under Object Lock. */
  locked: string[];
  /** The keys of files that a later sweep may delete, usually once their grace period is over. */
  waiting: string[];
  /** The keys of unlisted packs' files that stay, since they may hold the only copy of an object. */
  unaccounted: string[];
  /** The changes to LFS records for the sweep's log entry. Null removes a record. */
  lfs: Record<string, LfsRecord | null>;
  /** Knows which live packs replace those that are due. */
  sparePacks: SparePacks;
}

/** Plans a sweep. `maxEntries` is how far back in the log to look for the name of an unlisted pack. */
export async function planSweep(archive: OpenArchive, maxEntries: number): Promise<SweepPlan> {
  const cutoffMs = archive.now().getTime() - archive.graceMs;
  const packs = await planPacks(archive, cutoffMs, maxEntries);
  const { due, waiting, locked, lfs } = await planLfs(archive, cutoffMs);
  return {
    ...packs,
    due: [...packs.due, ...due],
    waiting: [...packs.waiting, ...waiting],
    locked: [...packs.locked, ...locked],
    lfs,
  };
}

/** Plans for the unlisted packs and the quarantine. A file written or retired after `cutoffMs` has to wait. */
async function planPacks(
  archive: OpenArchive,
  cutoffMs: number,
  maxEntries: number,
): Promise<Omit<SweepPlan, "lfs">> {
  const { packs, otherFiles } = await listUnlisted(archive);
  const sparePacks = new SparePacks(archive, packs, maxEntries);
  const isYoung = ({ modified }: StoredObject): boolean => modified.getTime() > cutoffMs;
  const keysOf = ({ files }: UnlistedPack): string[] => files.map(({ key }) => key);
  const isRecent = packs.length > 0 ? await recentlyRetired(archive, cutoffMs) : undefined;
  const { quarantine } = sparePacks;
  const plan: Omit<SweepPlan, "lfs"> = {
    duePacks: [],
    due: [],
    waiting: [],
    locked: [],
    unaccounted: [],
    sparePacks,
  };
  const isWaiting = (pack: UnlistedPack): boolean =>
    pack.files.some(isYoung) || Boolean(isRecent?.(pack.name));
  const unneeded = packs.filter((each) => !quarantine.includes(each));
  const old = unneeded.filter((pack) => !isWaiting(pack));
  plan.waiting = unneeded.filter(isWaiting).flatMap(keysOf);
  const areLocked = await mapParallel(old, 8, (pack) => isAnyLocked(archive, pack.files));
  for (const [nth, pack] of old.entries()) {
    archive.budget.require();
    if (areLocked[nth]) plan.locked.push(...keysOf(pack));
    else if (await sparePacks.isSpare(pack)) plan.duePacks.push(pack);
    else plan.unaccounted.push(...keysOf(pack));
  }
  for (const file of isInDoubt(archive.state) ? [] : otherFiles) {
    if (isYoung(file)) plan.waiting.push(file.key);
    else if (await isAnyLocked(archive, [file])) plan.locked.push(file.key);
    else plan.due.push(file);
  }
  return plan;
}

/** A pack's files go together, so one that is locked holds back the others. */
async function isAnyLocked({ store, budget }: OpenArchive, files: readonly StoredObject[]): Promise<boolean> {
  budget.require();
  for (const { key } of files) if (await store.isLocked?.(key)) return true;
  return false;
}

/** Plans for the LFS objects that a prune has retired. */
async function planLfs(
  archive: OpenArchive,
  cutoffMs: number,
): Promise<Pick<SweepPlan, "due" | "waiting" | "locked" | "lfs">> {
  const { state, store, now } = archive;
  const locked: string[] = [];
  const due: StoredObject[] = [];
  const waiting: string[] = [];
  const lfs: SweepPlan["lfs"] = {};
  const pruned = [...state.lfs].flatMap(([oid, record]) => ("at" in record ? [{ oid, ...record }] : []));
  await mapParallel(pruned, 8, async ({ oid, size, at }) => {
    const file = await store.stat(lfsKey(oid));
    // Also wait while a snapshot is in doubt, since it may have brought the object back into use.
    if (Date.parse(at) > cutoffMs || isInDoubt(state)) {
      if (file) waiting.push(file.key);
    } else if (file && (await isAnyLocked(archive, [file]))) {
      locked.push(file.key);
    } else if (file) {
      // Keep a record until the delete must have taken effect, since a later push may store the same key again.
      lfs[oid] = { state: "deleting", size, at: now().toISOString() };
      due.push(file);
    } else {
      lfs[oid] = null;
    }
  });
  return { due, waiting, locked, lfs };
}

/**
 * Returns a test for packs retired after `cutoffMs`. If a log entry in that period is unreadable, every pack passes
 * it, so none is deleted too early.
 */
async function recentlyRetired(
  { store, state, now }: OpenArchive,
  cutoffMs: number,
): Promise<(name: string) => boolean> {
  const names = new Set<string>();
  for await (const { number, stored } of readEntries(store, state.entry, 1, -1)) {
    if (!stored) return () => true;
    let writtenMs = Date.parse(writtenTime(stored.entry));
    // For an entry dated in the future, use the store's time, so that a fast clock cannot hold up a purge.
    if (writtenMs > now().getTime())
      writtenMs = (await store.stat(entryKey(number)))?.modified.getTime() ?? writtenMs;
    if (writtenMs <= cutoffMs) break;
    for (const { name } of stored.entry.packs?.retired ?? []) names.add(name);
  }
  return (name) => names.has(name);
}
