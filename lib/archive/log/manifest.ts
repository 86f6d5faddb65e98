/** Loads an archive's latest state: from the manifest and the entries after it, or else from the log alone. */
import type { Store } from "../../store/store.ts";
import { damaged, decodeManifest, ignoreDamage } from "./document.ts";
import { entryKey, manifestKey } from "./keys.ts";
import { hasPacksOfLostLog, lastKnownEntry } from "./log-end.ts";
import { requireEntry, rollForward, stateAt } from "./log.ts";
import type { State } from "./state.ts";

/** What the manifest shows. The derived files were written before it. */
export interface Published {
  state: State;
  /** The version at which the manifest was read. */
  version?: string;
  /** Whether that version is the store's `likelyVersion`, so that those of the derived files should be too. */
  hasLikelyVersion?: boolean;
}

export interface Loaded {
  state: State;
  /** Absent if the manifest is not readable. */
  published: Published | undefined;
}

/** Returns what the manifest holds, or undefined if it is missing or damaged. */
export async function readManifest(store: Store): Promise<Published | undefined> {
  const found = await store.readVersioned(manifestKey);
  if (!found) return undefined;
  const { data, version } = found;
  try {
    const state = decodeManifest(data, manifestKey);
    return { state, version, hasLikelyVersion: store.likelyVersion?.([data]) === version };
  } catch (error) {
    return ignoreDamage(error);
  }
}

/** Reads the manifest, then any later entries. Falls back on the log alone if either is lost or damaged. */
export async function loadState(store: Store): Promise<Loaded> {
  const published = await readManifest(store);
  const state = published && (await rollForward(store, published.state).catch(ignoreDamage));
  return state ? { state, published } : { state: await stateFromLog(store), published: undefined };
}

async function stateFromLog(store: Store): Promise<State> {
  let last = await lastKnownEntry(store);
  // A first run may have finished since the log was listed.
  if (last === 0 && (await hasPacksOfLostLog(store)) && (last = await lastKnownEntry(store)) === 0)
    throw damaged("it holds packs, but its log and its manifest are lost");
  return stateAt(store, last);
}

/**
 * Throws `damaged` if the manifest's state was made from a different entry than the log now has at that number. This
 * happens if a log was lost, its numbers were used again, and an earlier version of the manifest was put back.
 */
export async function assertMadeFromLog(store: Store, { entry, entrySha256 }: State): Promise<void> {
  const stored = await requireEntry(store, entry).catch(ignoreDamage);
  if (stored && stored.sha256 !== entrySha256)
    throw damaged(`${entryKey(entry)} is not the entry that the manifest was made from`);
}
