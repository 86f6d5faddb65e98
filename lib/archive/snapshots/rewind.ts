/** Undoes the log entry by entry, from the latest backwards, to give the view after each entry. */
import type { RefName } from "../../git/ref-name.ts";
import { lastSnapshotEntry } from "../log/copied.ts";
import { ignoreDamage } from "../log/document.ts";
import { stateAt } from "../log/log.ts";
import { loggedView, rewind, type State } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { type ChainEntry, type ChainPosition, isGuess, knownSha256, readChain } from "./hash-chain.ts";
import { changeBetween, type ReconstructedView, reconstructViews } from "./lost-entries.ts";

/** A log entry, with the view just after it. */
export interface RewoundEntry extends Omit<ChainEntry, "rest">, ReconstructedView {
  /** The entry is lost, and no repair has recorded its `change`, but this walk has worked it out exactly. */
  isRebuilt: boolean;
  /** The refs that may differ from those after the next entry. Undefined means that any may. */
  moved: RefName[] | undefined;
}

/** Fewer entries than this take less time to undo than to skip, which starts from the checkpoint before them. */
const minSkippedEntries = 128;

/**
 * Yields the log entries from the latest down to `to`. An entry holds old values as well as new, so the views on
 * both sides of a lost entry are still known. Each `view` is valid only until the generator is resumed.
 *
 * `wantedBelow` returns the highest number, up to the one given, that the caller needs. Long runs of other entries
 * may be skipped.
 */
export async function* rewindLog(
  archive: OpenArchive,
  to: number,
  wantedBelow: (number: number) => number = (number) => number,
): AsyncGenerator<RewoundEntry> {
  const { state, store } = archive;
  // What a lost entry changed may be recorded in a skipped one, so nothing is skipped above a lost entry.
  const firstLost = Math.min(
    ...[...state.lost.entries, ...(state.lost.guesses ?? [])].filter((each) => each >= to),
  );
  /** Entries down to this number are undone one by one, since the state below them could not be read. */
  let unskipped = Infinity;
  for (let top: State | undefined = state; top;) {
    const entries = rewindFrom(archive, state, top, to);
    top = undefined;
    for await (const rewound of entries) {
      yield rewound;
      const next = wantedBelow(rewound.number - 1);
      if (next < to) return;
      if (rewound.number - next <= minSkippedEntries || next >= Math.min(firstLost, unskipped)) continue;
      if ((top = await stateAt(store, next).catch(ignoreDamage))) break;
      unskipped = next;
    }
  }
}

/** Undoes every entry from that of `top` down to `to`. `state` is the latest, and `top` is it or an earlier one. */
async function* rewindFrom(
  archive: OpenArchive,
  state: State,
  top: State,
  to: number,
): AsyncGenerator<RewoundEntry> {
  const guesses = new Set(state.lost.guesses);
  const start: ChainPosition = { sha256: knownSha256(top.entrySha256), rebuilt: archive.rebuilt };
  let current: ReconstructedView = { view: loggedView(top), isInferred: false };
  let moved: RefName[] | undefined;
  let reconstructed: AsyncGenerator<ReconstructedView, undefined> | undefined;

  /** Returns the view before a lost entry. One reconstruction serves every lost entry back to a checkpoint. */
  const viewBefore = async (number: number, rest: ChainPosition): Promise<ReconstructedView> => {
    const next = await reconstructed?.next();
    if (next?.value) return next.value;
    const below = readChain(archive, number - 1, 1, rest);
    reconstructed = reconstructViews(number, current.view!, below, (each) => guesses.has(each));
    return (await reconstructed.next()).value!;
  };

  // A repair that is under way may have guessed the current refs, and has not written its log entry yet.
  if (top === state && guesses.has(state.entry + 1)) current = await viewBefore(state.entry + 1, start);
  // If the latest snapshot is whole, a lost entry after it was not a snapshot. It changed no ref, unless a repair
  // moved refs there.
  const latest = lastSnapshotEntry(state);
  let areRefsLatest =
    top === state &&
    !state.lost.snapshots.some((number) => number >= latest) &&
    !guesses.has(state.entry + 1);
  for await (const { rest, ...link } of readChain(archive, top.entry, to, start)) {
    const { number, entry } = link;
    if (entry && isGuess(entry)) guesses.add(number);
    areRefsLatest &&= number > latest && !guesses.has(number) && !link.change?.refs && !link.change?.head;
    const change = link.change ?? (areRefsLatest ? {} : undefined);
    if (change && !(entry && guesses.has(number))) {
      yield { ...link, ...current, change, isRebuilt: !link.change, moved };
      current = { ...current, view: current.view && rewind(current.view, change) };
      moved = Object.keys(change.refs ?? {});
    } else {
      const earlier = await viewBefore(number, rest);
      const isCertain = !entry && !guesses.has(number) && !current.isInferred && !earlier.isInferred;
      const found = isCertain ? changeBetween(earlier.view!, current.view!) : undefined;
      yield { ...link, ...current, change: change ?? found, isRebuilt: isCertain, moved };
      [current, moved] = [earlier, undefined];
    }
  }
}
