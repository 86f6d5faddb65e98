/** Finds the archive of a repository by its id, chooses a prefix for a new one, and gives an archive a name. */
import type { Profile } from "../../archive/log/format.ts";
import { archiveKey } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { addHolder, readHolders } from "../../archive/log/names.ts";
import { ignoreDamage } from "../../archive/log/document.ts";
import { isSameRepository, keyWithId } from "../../archive/log/profile.ts";
import type { State } from "../../archive/log/state.ts";
import { readStatus } from "../../archive/log/status-file.ts";
import type { Store } from "../../store/store.ts";
import { readIndex } from "./id-index.ts";

/** An archive, and what its log adds up to. The state is absent if the log is damaged. */
export interface LoadedArchive {
  key: string;
  profile?: Profile & { time?: string };
  state?: State;
}

/** Returns the archive that holds the repository, if the index or its name leads to one. `except` is passed over. */
export async function archiveOf(
  store: Store,
  profile: Profile,
  except?: string,
): Promise<LoadedArchive | undefined> {
  const [indexed, holders = []] = await Promise.all([
    readIndex(store, profile),
    readHolders(store, archiveKey(profile.url)).catch(ignoreDamage),
  ]);
  const keys = [...holders.map(({ archive }) => archive).reverse(), indexed, archiveKey(profile.url)];
  for (const key of new Set(keys)) {
    const found = key !== undefined && key !== except ? await load(store, key) : undefined;
    if (isSameRepository(found?.profile, profile)) return found;
  }
  return undefined;
}

/** Returns the prefix for a repository's new archive: its name's own if that is free, or else one with its id. */
export async function freeKey(store: Store, profile: Profile): Promise<string> {
  for (let nth = 0; ; nth++) {
    const key = nth === 0 ? archiveKey(profile.url) : keyWithId(profile, nth);
    const found = await load(store, key);
    if (found.state?.entry === 0 || isSameRepository(found.profile, profile)) return key;
  }
}

/** Makes the archive at `key` answer to `url`. Returns the key of the archive that did until now, if any. */
export async function giveName(store: Store, url: string, key: string): Promise<string | undefined> {
  const name = archiveKey(url);
  const first = (await load(store, name)).state?.entry === 0 ? undefined : name;
  return addHolder(store, name, { archive: key, since: new Date().toISOString() }, first);
}

async function load(store: Store, key: string): Promise<LoadedArchive> {
  const state = (await loadState(store.at(key)).catch(ignoreDamage))?.state;
  // A damaged archive must still be found, so that the run fails there and asks for a repair.
  const profile = state ? state.profile : (await readStatus(store, { key }))?.summary?.profile;
  return { key, profile, state };
}
