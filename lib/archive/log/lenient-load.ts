/** Pieces an archive's state together when its log is damaged, so that verify and repair have one to work from. */
import type { ObjectFormat } from "../../git/object-id.ts";
import type { Store } from "../../store/store.ts";
import { readDerivedSnapshot } from "./derived-snapshot.ts";
import { packNameOf, packPrefix } from "./keys.ts";
import { entryInPackedRefs, isFarAhead, lastKnownEntry } from "./log-end.ts";
import { lastEntryNumber, readEntries, unknownSha256 } from "./log.ts";
import { readManifest } from "./manifest.ts";
import { advance, copyState, emptyState, type State } from "./state.ts";
import { type ArchiveStatus, StatusFile } from "./status-file.ts";

/** How a state was pieced together from a damaged log. */
export interface Guess {
  /** The first entry that could not be followed. */
  from: number;
  /** Where the latest refs came from; undefined if they are guessed too, like the packs and LFS records. */
  refsFrom: "log" | "packed-refs" | undefined;
}

interface LenientLoad {
  state: State;
  /** The state that the manifest shows, if it is readable. */
  published: State | undefined;
  /** Undefined if the whole log could be followed after all. */
  guess: Guess | undefined;
  warning?: string;
}

/**
 * Loads an archive whose log is damaged where no manifest covers it. Skips entries that cannot be read, which makes
 * the state a guess. The state is empty if packs are the only sign that there was a log.
 */
export async function loadStateLeniently(store: Store, now: Date): Promise<LenientLoad> {
  const listed = await lastEntryNumber(store);
  const manifest = (await readManifest(store))?.state;
  const published = manifest && !isFarAhead(manifest.entry, listed) ? manifest : undefined;
  const status = await new StatusFile(store).read();
  const { state, suspect, lastInterim } = await applyReadableEntries(
    store,
    published,
    await lastKnownEntry(store, published),
    now,
  );
  state.repository ||= status.repository;
  if (suspect[0] === 1) state.objectFormat = status.summary?.objectFormat ?? state.objectFormat;
  if (state.packs.length === 0 && (suspect.length > 0 || state.entry === 0))
    state.objectFormat = (await formatOfPacks(store)) ?? state.objectFormat;
  if (state.entry === 0) return { state, published, guess: { from: 1, refsFrom: undefined } };
  if (suspect.length === 0) return { state, published, guess: undefined };
  const packedRefsEntry = await entryInPackedRefs(store);
  // The summary does not count interim snapshots, so it rules out nothing after the latest snapshot if there are any.
  const mayBeInterim = (number: number): boolean =>
    Math.min(number, lastInterim) > (state.snapshot?.number ?? 0);
  const { refsFrom, ...recovered } = await recoverRefs(
    store,
    state,
    suspect.filter(
      (number) => number === packedRefsEntry || mayBeSnapshot(number, status) || mayBeInterim(number),
    ),
  );
  return { ...recovered, published, guess: { from: suspect[0]!, refsFrom } };
}

/**
 * Applies the readable entries after `start`, up to `last`. `suspect` lists the entries since the last checkpoint that
 * are unreadable, or are not the ones that the next entry follows. `lastInterim` is the last interim snapshot met.
 */
async function applyReadableEntries(
  store: Store,
  start: State | undefined,
  last: number,
  now: Date,
): Promise<{ state: State; suspect: number[]; lastInterim: number }> {
  let state = start ? copyState(start) : emptyState();
  const suspect: number[] = [];
  let lastInterim = state.interim?.number ?? 0;
  for await (const { number, stored } of readEntries(store, state.entry + 1, last, 1)) {
    if (stored?.entry.checkpoint) suspect.length = 0;
    else if (!stored) suspect.push(number);
    else if (stored.entry.previous !== state.entrySha256 && suspect.at(-1) !== number - 1)
      suspect.push(number - 1);
    // The lost entry may be the snapshot that ended the interim ones, whose refs must then not reach later ones.
    state = stored ? advance(state, stored) : { ...state, interim: undefined };
    if (stored?.entry.interim) lastInterim = number;
  }
  if (state.entry < last)
    state = { ...state, entry: last, entrySha256: unknownSha256, time: state.time ?? now.toISOString() };
  return { state, suspect, lastInterim };
}

/** Whether an entry may have been a snapshot. The summary rules out those after its snapshot, up to its own entry. */
function mayBeSnapshot(number: number, { summary }: ArchiveStatus): boolean {
  const latest = summary?.snapshotEntry ?? summary?.snapshot;
  return !latest || number <= latest || number > (summary?.entry ?? 0);
}

/**
 * Finds the latest refs, given the `suspect` entries that may have changed them. Takes them from the derived files if
 * those are recent enough. Otherwise keeps the refs of `state`, and records in `lost.guesses` that they are a guess.
 */
async function recoverRefs(
  store: Store,
  state: State,
  suspect: number[],
): Promise<Pick<Guess, "refsFrom"> & Pick<LenientLoad, "state" | "warning">> {
  if (suspect.length === 0) return { state, refsFrom: "log" };
  const latest = Math.max(suspect.at(-1)!, state.snapshot?.number ?? 0);
  const derived = await readDerivedSnapshot(store, state);
  if (derived && latest <= derived.snapshot.number && derived.snapshot.number <= state.entry) {
    const { isHeadKnown, snapshot, ...view } = derived;
    return {
      state: {
        ...state,
        ...view,
        interim: (state.interim?.number ?? 0) > snapshot.number ? state.interim : undefined,
        snapshot: state.snapshot?.number === snapshot.number ? state.snapshot : snapshot,
      },
      refsFrom: "packed-refs",
      warning:
        isHeadKnown || view.refs.size === 0
          ? undefined
          : `The file HEAD is lost too, so snapshot ${snapshot.number} takes the last HEAD that the log knows`,
    };
  }
  // The last suspect entry counts as the latest snapshot, so that an older one is not mistaken for it.
  const snapshot =
    state.snapshot && latest > state.snapshot.number ? { number: latest, time: state.time! } : state.snapshot;
  const lost = { ...state.lost, guesses: [...(state.lost.guesses ?? []), state.entry + 1] };
  return { state: { ...state, snapshot, lost, interim: undefined }, refsFrom: undefined };
}

/** Infers the object format from a stored pack's name, which is as long as an object's id. */
async function formatOfPacks(store: Store): Promise<ObjectFormat | undefined> {
  for await (const { key } of store.list(packPrefix)) {
    const name = packNameOf(key);
    if (name) return name.length === "pack-".length + 64 ? "sha256" : "sha1";
  }
  return undefined;
}
