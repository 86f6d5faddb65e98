/** Measures how far an archive's copy is behind, for `status`. It writes nothing. */
import { allFinished } from "../base/parallel.ts";
import type { Store } from "../store/store.ts";
import { assertNotDamaged, onCopy } from "./copy/context.ts";
import { countAwaitedLfs } from "./copy/lfs.ts";
import { assertIsCopyOf, hasNothingToCopy, isProfileBehind, lastCopiedEntry } from "./copy/lineage.ts";
import { lastSnapshotEntry } from "./log/copied.ts";
import { readEntries } from "./log/log.ts";
import { StatusFile } from "./log/status-file.ts";
import { OpenArchive } from "./open/open-archive.ts";

export interface CopyLag {
  /** The time of the oldest change that the copy lacks. */
  since: string;
  /** How many snapshots it lacks. There may be none, if it lacks only LFS objects or a change of profile. */
  snapshots: number;
  /** The count was cut short, and there may be more. */
  more?: true;
}

const maxEntriesRead = 200;

/** Compares the two logs. Returns undefined if the copy is current, and throws if it is damaged or `copy` would refuse it. */
export async function compareWithCopy(key: string, store: Store, to: Store): Promise<CopyLag | undefined> {
  const [original, copy] = [new OpenArchive({ key }, { store }), new OpenArchive({ key }, { store: to })];
  const [status] = await allFinished([
    new StatusFile(copy.store).read(),
    original.load(),
    onCopy(copy, copy.load()),
  ]);
  assertNotDamaged(copy, status);
  await assertIsCopyOf(original, copy);
  const { state } = original;
  if (hasNothingToCopy(state, copy.state)) return undefined;
  const copied = lastCopiedEntry(state, copy.state);
  const isBehind =
    copied < lastSnapshotEntry(state) ||
    isProfileBehind(state, copy.state) ||
    countAwaitedLfs({ original, copy }) > 0;
  if (!isBehind) return undefined;
  return (await lagAfter(original.store, copied, state.entry)) ?? { since: state.time!, snapshots: 0 };
}

/** Returns what a copy lacks that is complete up to entry `copied`, in a log that ends at `last`. Undefined for nothing. */
export async function lagAfter(archive: Store, copied: number, last: number): Promise<CopyLag | undefined> {
  const end = Math.min(last, copied + maxEntriesRead);
  let lag: CopyLag | undefined;
  for await (const { number, stored } of readEntries(archive, copied + 1, end, 1)) {
    if (!stored) continue;
    const { kind, time, profile } = stored.entry;
    const isUnreadAfter = number === end && end < last;
    if (kind === "snapshot" || kind === "lfs" || profile || isUnreadAfter)
      lag ??= { since: time, snapshots: 0 };
    if (kind === "snapshot") lag!.snapshots++;
  }
  return lag && end < last ? { ...lag, more: true } : lag;
}
