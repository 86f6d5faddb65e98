/**
 * Reads a metadata archive's history, and chains commits into a new one. Each commit is the child of the last, so the
 * latest snapshot reaches all that any had, until its history is rewritten. No other copy has to agree with the rewrite.
 */
import { secondMs } from "../../base/quantities.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { type GitObject, hashObject } from "../../git/object.ts";
import { entryOfSnapshot, isFollowing, latestSnapshotNumber } from "../log/copied.ts";
import { type Expiry, hasExpiredAny, isExpired } from "../log/expiry.ts";
import { readEntries } from "../log/log.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import {
  encodeCommit,
  type MetadataCommit,
  type NextSnapshot,
  type ObjectReader,
  readCommit,
  tipOf,
} from "./commits.ts";

/** A commit of a history. One that is stored has its `id`. */
export type HistoryCommit = MetadataCommit & { id?: Oid };

/** A run gives up reading the history when it has this much time left, or a fifth of all if that is less. */
const reservedMs = 30 * secondMs;
/** A history of more commits than this is rewritten only to drop this share of them, since each kept snapshot keeps its own. */
const [longHistory, minDroppedShare] = [200, 0.1];

/**
 * Yields the commits from `tip` down, as far as `isReadable` allows. `tip` stays with `snapshot`, and no commit with a later
 * one than its child, whatever the trailers say: a repair may have numbered the snapshots anew.
 */
export async function* commitsFrom(
  archive: OpenArchive,
  objects: ObjectReader,
  { tip, snapshot }: { tip: Oid | undefined; snapshot: number },
  isReadable: (id: Oid) => boolean = () => true,
): AsyncGenerator<HistoryCommit> {
  for (let id = tip, highest = snapshot; id && isReadable(id);) {
    const commit = await readCommit(archive, objects, id);
    if (id !== tip) highest = Math.min(highest, commit.snapshot);
    yield { ...commit, id, snapshot: highest };
    id = commit.parent;
  }
}

/** Yields the commits of the latest snapshot, newest first. */
export function latestCommits(archive: OpenArchive, objects: ObjectReader): AsyncGenerator<HistoryCommit> {
  const { state } = archive;
  return commitsFrom(archive, objects, { tip: tipOf(state), snapshot: latestSnapshotNumber(state) ?? 0 });
}

/** Returns the snapshot that adds one commit to the history of `parent`. `others` are its new files and folders. */
export function childOf(
  parent: Oid | undefined,
  commit: MetadataCommit,
  format: ObjectFormat,
  others: ReadonlyMap<Oid, GitObject>,
): NextSnapshot {
  const object = encodeCommit({ ...commit, parent });
  const tip = hashObject(object, format);
  return { tip, objects: new Map([[tip, object], ...others]) };
}

/** Makes each of `commits`, oldest first, the parent of the next. The first has no parent, and the last must be new. */
export function chain(
  commits: readonly HistoryCommit[],
  format: ObjectFormat,
  others: ReadonlyMap<Oid, GitObject> = new Map(),
): NextSnapshot {
  const objects = new Map<Oid, GitObject>();
  let tip: Oid | undefined;
  for (const commit of commits) {
    const object = encodeCommit({ ...commit, parent: tip });
    tip = hashObject(object, format);
    if (tip !== commit.id || commit === commits.at(-1)) objects.set(tip, object);
  }
  return { tip: tip!, objects: new Map([...objects, ...others]), isRewrite: true };
}

/** Whether a commit's snapshot has expired, or will have under `expiry`. */
export function hasLapsed({ snapshot }: MetadataCommit, state: State, expiry: Expiry = state): boolean {
  const entry = entryOfSnapshot(state, snapshot);
  return entry === undefined || isExpired(expiry, entry);
}

/**
 * Returns the commits whose snapshots have not expired, oldest first, if the next commit should have only those as its
 * history. It reads none unless a prune has followed the latest snapshot. What it leaves is for after the next prune.
 */
export async function keptHistory(
  archive: OpenArchive,
  objects: ObjectReader,
): Promise<HistoryCommit[] | undefined> {
  const { state, budget } = archive;
  if (!hasExpiredAny(state) || !(await mayHaveBeenPruned(archive))) return undefined;
  const kept: HistoryCommit[] = [];
  let dropped = 0;
  for await (const commit of latestCommits(archive, objects)) {
    if (budget.leftMs < Math.min(reservedMs, budget.allowedMs / 5)) return undefined;
    if (hasLapsed(commit, state)) dropped++;
    else kept.push(commit);
  }
  const least = kept.length > longHistory ? kept.length * minDroppedShare : 1;
  return dropped >= least ? kept.reverse() : undefined;
}

/**
 * Returns a snapshot with the latest one's files and no history, if `expiry` expires any snapshot in that history. Where
 * nothing changes on the forge, no run makes the commit that would drop those.
 */
export async function freshStart(
  archive: OpenArchive,
  objects: ObjectReader,
  expiry: Expiry,
): Promise<NextSnapshot | undefined> {
  const { state, format } = archive;
  let latest: HistoryCommit | undefined;
  for await (const commit of latestCommits(archive, objects)) {
    latest ??= commit;
    if (hasLapsed(commit, state, expiry)) return chain([{ ...latest, snapshot: state.entry + 1 }], format);
  }
  return undefined;
}

/** Whether this store may rewrite the archive's history. A copy gets its snapshots only from its original. */
export function mayRewriteHistory({ isMetadata, state }: OpenArchive): boolean {
  return isMetadata && !isFollowing(state);
}

async function mayHaveBeenPruned({ store, state }: OpenArchive): Promise<boolean> {
  // A copy's own prunes did not affect the snapshots that it received afterwards.
  if (isFollowing(state)) return true;
  for await (const { stored } of readEntries(store, state.entry, (state.snapshot?.number ?? 0) + 1, -1))
    if (!stored || stored.entry.kind === "prune") return true;
  return false;
}
