/** Works out afresh what the log has lost. No earlier verdict is taken on trust, since a file may have returned. */
import type { Change, Lost } from "../format.ts";
import type { Handle } from "../handle.ts";
import { isGuess } from "../rewind/chain.ts";
import { rewindLog } from "../rewind/views.ts";
import { keptSnapshots } from "../snapshots.ts";

export interface Told {
  /** What lost entries changed, where that is certain and not yet recorded. */
  rebuilt: Change["rebuilt"];
  /** Lost snapshots whose refs the log tells. They stay lost until their objects are found. */
  retried: number[];
}

/** It changes the state at hand, which the repair's entry then records. */
export async function readLosses(handle: Handle, lostEntries: Iterable<number>): Promise<Told> {
  const { lost, keptFrom } = handle.state;
  const entries = ascending(lostEntries);
  const guesses = new Set(lost.guesses);
  const rebuilt: NonNullable<Change["rebuilt"]> = {};
  const retried: number[] = [];
  if (entries.length + lost.entries.length + lost.snapshots.length === 0)
    return { rebuilt: undefined, retried };

  for await (const { number, entry, change, isRebuilt } of rewindLog(handle, 1)) {
    if (entry && isGuess(entry)) guesses.add(number);
    if (isRebuilt) rebuilt[number] = change!;
  }
  const wasLost = new Set(lost.snapshots);
  const [untold, inferred]: [number[], number[]] = [[], []];
  let { snapshot } = handle.state;
  let isFirst = true;
  for await (const { number, time, view, isInferred, isUndated } of keptSnapshots(handle)) {
    // An entry that has returned may show that another snapshot is the latest.
    if (isFirst && (isUndated ? number < (snapshot?.number ?? 0) : number !== snapshot?.number))
      snapshot = { number, time };
    isFirst = false;
    if (!view) untold.push(number);
    else if (wasLost.has(number)) retried.push(number);
    if (view && isInferred) inferred.push(number);
  }
  const snapshots = ascending([
    ...lost.snapshots.filter((number) => number < keptFrom),
    ...untold,
    ...retried,
  ]);
  handle.state = {
    ...handle.state,
    snapshot,
    lost: { entries, snapshots, inferred: ascending(inferred), guesses: ascending(guesses) },
  };
  return { rebuilt: Object.keys(rebuilt).length > 0 ? rebuilt : undefined, retried: ascending(retried) };
}

/** Marks snapshots as lost in the state at hand, or as whole again. */
export function markLost(handle: Handle, numbers: readonly number[], areLost: boolean): void {
  if (numbers.length === 0) return;
  const { state } = handle;
  const given = new Set(numbers);
  const others = state.lost.snapshots.filter((number) => !given.has(number));
  const snapshots = ascending(areLost ? [...others, ...given] : others);
  handle.state = { ...state, lost: { guesses: [], ...state.lost, snapshots } };
}

export function isSameLoss(a: Lost, b: Lost): boolean {
  const textOf = ({ entries, snapshots, inferred = [] }: Lost): string =>
    JSON.stringify([entries, snapshots, inferred]);
  return textOf(a) === textOf(b);
}

function ascending(numbers: Iterable<number>): number[] {
  return [...numbers].sort((a, b) => a - b);
}
