/** Checks that a destination is a copy of this archive and of no other, and finds where copying goes on. */
import { realpath } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import { entryOfSnapshot, lastSnapshotEntry, snapshotNumberOf } from "../log/copied.ts";
import { isExpired, isForgotten } from "../log/expiry.ts";
import type { LogEntry } from "../log/format.ts";
import { lostFoundPrefix } from "../log/keys.ts";
import { readEntries, requireEntry, unknownSha256 } from "../log/log.ts";
import { isSameProfile } from "../log/profile.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";

export async function isSameStore(a: Store, b: Store): Promise<boolean> {
  return (await addressOf(a)) === (await addressOf(b));
}

/** Throws if two stores are the same, or one lies inside the other. */
export async function assertApart(store: Store, to: Store): Promise<void> {
  const [first, second] = await Promise.all([addressOf(store), addressOf(to)]);
  if (!first.startsWith(second) && !second.startsWith(first)) return;
  const [from, into] = [printable(store.location), printable(to.location)];
  const problem = from === into ? `${from} cannot be copied onto itself` : `${from} and ${into} overlap`;
  throw new PackvaultError("usage", problem, { remedy: "Give the copy a directory or prefix of its own." });
}

/** Throws unless every snapshot in `copy` came from the log that `original` has now. */
export async function assertIsCopyOf(original: OpenArchive, copy: OpenArchive): Promise<void> {
  const problem = (await hasOwnSnapshots(copy))
    ? "has snapshots that were not copied there"
    : (await followsOtherLog(original, copy)) && "was copied from another log than the archive has now";
  if (!problem) return;
  throw new PackvaultError("non-fast-forward", `${printable(copy.store.location)} ${problem}`, {
    remedy: "It was left as it is. Move it aside, and the next copy starts afresh; or copy to another store.",
  });
}

/**
 * Returns the last entry of the original that need not be copied. A latest snapshot is copied a second time if the copy
 * has lost or forgotten it, or a repair has regained it since it was passed over.
 */
export function lastCopiedEntry(original: State, copy: State): number {
  const copied = copy.copied?.entry ?? 0;
  const latest = original.snapshot?.number ?? Infinity;
  if (latest > copied || isExpired(original, latest) || original.lost.snapshots.includes(latest))
    return copied;
  const held = copy.snapshot?.number ?? 0;
  const expected = entryOfSnapshot(copy, snapshotNumberOf(original, latest)) ?? Infinity;
  return held < expected || copy.lost.snapshots.includes(held) || isForgotten(copy) ? latest - 1 : copied;
}

/** Whether there is no copy yet, and no snapshot to start one with. */
export function hasNothingToCopy(original: State, copy: State): boolean {
  return copy.entry === 0 && (lastSnapshotEntry(original) === 0 || isForgotten(original));
}

export function isProfileBehind(original: State, copy: State): boolean {
  return original.profile !== undefined && !isSameProfile(original.profile, copy.profile);
}

async function hasOwnSnapshots({ store, state }: OpenArchive): Promise<boolean> {
  const first = (state.copied?.at ?? 0) + 1;
  for await (const { stored } of readEntries(store, lastSnapshotEntry(state), first, -1))
    if (stored?.entry.kind === "snapshot" && !isRecovery(stored.entry)) return true;
  return false;
}

/** Whether a repair made this snapshot from packs that the log could not account for, such as an unfinished copy's. */
function isRecovery({ refs = {} }: LogEntry): boolean {
  const names = Object.keys(refs);
  return names.length > 0 && names.every((name) => name.startsWith(lostFoundPrefix));
}

/** Compares the hash of the last copied entry that the original has not lost. That hash covers all earlier entries. */
async function followsOtherLog({ store, state }: OpenArchive, copy: OpenArchive): Promise<boolean> {
  for await (const { entry, sha256 } of copiedEntries(copy)) {
    if (entry > state.entry) return true;
    if (sha256 === unknownSha256 || state.lost.entries.includes(entry)) continue;
    return sha256 !== (entry === state.entry ? state.entrySha256 : (await requireEntry(store, entry)).sha256);
  }
  return false;
}

/** Yields the entries of the original that were copied, newest first. */
async function* copiedEntries({
  store,
  state,
}: OpenArchive): AsyncGenerator<{ entry: number; sha256: string }> {
  if (!state.copied) return;
  yield state.copied;
  for await (const { stored } of readEntries(store, state.copied.at - 1, 1, -1))
    if (stored?.entry.copied) yield stored.entry.copied;
}

/** Returns a store's location in a form that is the same however it was written. It ends in a slash. */
async function addressOf({ location, endpoint }: Store): Promise<string> {
  if (location.startsWith("s3://")) return `${endpoint ? new URL(endpoint).host : "aws"} ${location}/`;
  return join(await realPathOf(location), "/");
}

/** Like `realpath`, but the end of the path need not exist. */
function realPathOf(path: string): Promise<string> {
  return realpath(path).catch(async () =>
    dirname(path) === path ? path : join(await realPathOf(dirname(path)), basename(path)),
  );
}
