/**
 * Works out which log entries and snapshots are lost, and corrects the open archive's state to match. What earlier
 * repairs recorded is checked again, since a file may have been put back.
 */
import { isExpired } from "../log/expiry.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { isGuess } from "../snapshots/hash-chain.ts";
import { type KeptSnapshot, keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { rewindLog } from "../snapshots/rewind.ts";

/**
 * Corrects the open archive's record of losses, given the entries that are lost now. The repair commits it later.
 * Returns the lost snapshots whose refs the log does give. They stay lost until their objects are found.
 */
export async function recomputeLosses(
  archive: OpenArchive,
  lostEntries: Iterable<number>,
): Promise<number[]> {
  const { lost } = archive.state;
  const entries = ascending(lostEntries);
  const guesses = new Set(lost.guesses);
  const retried: number[] = [];
  if (entries.length + lost.entries.length + lost.snapshots.length === 0) return [];

  const rebuilt = new Map(archive.rebuilt);
  for await (const { number, entry, change, isRebuilt } of rewindLog(archive, 1)) {
    if (entry && isGuess(entry)) guesses.add(number);
    if (isRebuilt) rebuilt.set(number, change!);
  }
  archive.correct(archive.state, rebuilt);
  const wasLost = new Set(lost.snapshots);
  const [withoutRefs, inferred]: [number[], number[]] = [[], []];
  let newest: KeptSnapshot | undefined;
  for await (const kept of keptSnapshots(archive)) {
    const { number, view, isInferred } = kept;
    if (!kept.isInterim) newest ??= kept;
    if (!view) withoutRefs.push(number);
    else if (wasLost.has(number)) retried.push(number);
    if (view && isInferred) inferred.push(number);
  }
  const snapshots = ascending([
    ...lost.snapshots.filter((number) => isExpired(archive.state, number)),
    ...withoutRefs,
    ...retried,
  ]);
  archive.correct({
    ...archive.state,
    snapshot: latestSnapshot(archive.state, newest, retried.length > 0),
    lost: { entries, snapshots, inferred: ascending(inferred), guesses: ascending(guesses) },
  });
  return ascending(retried);
}

/**
 * Decides which snapshot is the latest, since a log entry that has been put back may change that. `newest` is the
 * newest that the log gives, which may be only a lost entry.
 */
function latestSnapshot(
  { snapshot }: State,
  newest: KeptSnapshot | undefined,
  isAnyRetried: boolean,
): State["snapshot"] {
  if (!newest || newest.number === snapshot?.number) return snapshot;
  // A lost entry after the latest snapshot is not a snapshot. If no latest is known, take a lost entry only when the
  // log gives some lost snapshot's refs. Otherwise the derived files would show an empty repository.
  const isLatest = !newest.isUndated || (snapshot ? newest.number < snapshot.number : isAnyRetried);
  return isLatest ? { number: newest.number, time: newest.time } : snapshot;
}

/** Marks snapshots as lost, or as whole again, in the open archive's state. Nothing is stored. */
export function markLost(archive: OpenArchive, numbers: readonly number[], areLost: boolean): void {
  if (numbers.length === 0) return;
  const { state } = archive;
  const given = new Set(numbers);
  const others = state.lost.snapshots.filter((number) => !given.has(number));
  const snapshots = ascending(areLost ? [...others, ...given] : others);
  archive.correct({ ...state, lost: { ...state.lost, snapshots } });
}

/** Whether two states record the same losses and the same latest snapshot. */
export function isSameLoss(a: State, b: State): boolean {
  const textOf = ({ lost, snapshot }: State): string =>
    JSON.stringify([lost.entries, lost.snapshots, lost.inferred ?? [], snapshot?.number]);
  return textOf(a) === textOf(b);
}

function ascending(numbers: Iterable<number>): number[] {
  return [...numbers].sort((a, b) => a - b);
}
