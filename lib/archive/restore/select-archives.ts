/** Finds the archives that an owner's URL, or a prefix of the store, stands for. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { parseRepository } from "../../remote/repository.ts";
import type { Store } from "../../store/store.ts";
import { nameFileKey } from "../log/keys.ts";
import { archiveKey, listArchives, ownerPrefix, parentOfMetadata, wikiKeyOf } from "../log/location.ts";
import { type Holder, readHolders } from "../log/names.ts";
import { findMetadata } from "../metadata/find.ts";
import type { CommonOptions } from "../open/options.ts";

export interface OwnersArchives {
  /** The archives of code under the prefix, and those elsewhere whose repositories have had a name under it. */
  keys: string[];
  /** The names that were found, each in the form of a key. */
  names: string[];
  /** The prefix, without a final slash. Absent if one repository was named. */
  folder?: string;
  /** The name files that were found, by name. */
  holders: Map<string, Holder[]>;
  /** The metadata archives that are under the prefix. `metadataUnder` adds those of the archives elsewhere. */
  listedMetadata: string[];
  /** Those of them whose repositories' own archives are missing from the store. */
  strayMetadata: string[];
}

/** Returns the archives of an owner or a prefix, or else those of the one repository that `under` names, and its wiki. */
export async function archivesUnder(under: string, options: CommonOptions): Promise<OwnersArchives> {
  const { store, report } = options;
  const { names: listed, folder } = await namesUnder(under, options);
  const names = listed.filter((name) => !parentOfMetadata(name));
  const holders = new Map<string, Holder[]>();
  const found = await mapParallel(names, 32, async (name) => {
    const known = await readHolders(store, name).catch((error: unknown) => {
      if (!hasCode(error, "damaged")) throw error;
      report?.({ kind: "warning", message: error.message });
      return [];
    });
    if (known.length === 0) return [name];
    holders.set(name, known);
    return known.map(({ archive }) => archive);
  });
  const listedMetadata = listed.filter((key) => parentOfMetadata(key));
  const keys = new Set(found.flat());
  const strayMetadata = listedMetadata.filter((key) => !keys.has(parentOfMetadata(key)!));
  return { keys: [...keys].sort(), names, folder, holders, listedMetadata, strayMetadata };
}

/** Returns the keys of a selection's metadata archives. Only an archive outside the listed folder costs a request. */
export async function metadataUnder(
  { keys, names, folder, listedMetadata }: OwnersArchives,
  options: CommonOptions,
): Promise<string[]> {
  const listed = new Set(folder === undefined ? [] : names);
  const others = await mapParallel(
    keys.filter((key) => !listed.has(key)),
    32,
    async (key) => (await findMetadata(options.store, key, options.report)) ?? [],
  );
  return [...new Set([...listedMetadata, ...others.flat()])];
}

/**
 * Returns the prefixes of the names under `under`, or else those of the one repository that it names. A URL matches in
 * any letter case: forges ignore case, so `sync` and `archive` may each have stored an owner in a different
 * spelling. Throws `not-found` if there are none.
 */
async function namesUnder(
  under: string,
  { store, report }: CommonOptions,
): Promise<{ names: string[]; folder?: string }> {
  const warn = (message: string): void => report?.({ kind: "warning", message });
  const isAddress = /[:@]|^\/./.test(parentOfMetadata(under) ?? under);
  const ignoresCase = isAddress && parseRepository(under).transport !== "local";
  const folder = isAddress ? ownerPrefix(under).slice(0, -1) : folderOf(under);
  const candidates = [...new Set([folder, isAddress ? archiveKey(under) : folder])];

  const spellings = (path: string): Promise<string[]> =>
    spellingsOf(store, path).catch((error: unknown) => {
      // A policy may let a reader list one owner's prefix and nothing above it.
      if (!hasCode(error, "store") || error.retryable) throw error;
      warn(`Other spellings of ${printable(path)} could not be looked for: ${error.problem}`);
      return [path];
    });

  for (const typed of candidates) {
    const keys: string[] = [];
    for (const path of ignoresCase ? await spellings(typed) : [typed]) {
      const found = await archivesAt(store, path);
      if (found.length > 0 && path !== typed) warn(`${printable(path)} is taken for ${printable(typed)}`);
      keys.push(...found);
    }
    if (keys.length === 0) continue;
    if (!typed.endsWith(".git")) return { names: keys, folder };
    const wikis = await Promise.all(keys.map((key) => archivesAt(store, wikiKeyOf(key))));
    return { names: [...keys, ...wikis.flat()] };
  }

  const others = ignoresCase ? [] : (await Promise.all(candidates.map(spellings))).flat();
  const meant = others.find((path) => !candidates.includes(path));
  throw new PackvaultError(
    "not-found",
    `there are no archives under ${printable(`${store.location}/${folder && `${folder}/`}`)}`,
    { remedy: meant ? `Did you mean ${printable(meant)}?` : "Check the prefix and the store." },
  );
}

function folderOf(prefix: string): string {
  return prefix
    .split("/")
    .filter((segment) => segment !== "" && segment !== ".")
    .join("/");
}

/** Returns the keys of the archives in the folder `path`, or `path` itself if it is an archive. */
async function archivesAt(store: Store, path: string): Promise<string[]> {
  if (!path.endsWith(".git")) return listArchives(store, path && `${path}/`);
  const exists = (await store.folders(`${path}/`)).length > 0 || (await store.at(path).stat(nameFileKey));
  return exists ? [path] : [];
}

/** Returns the store's folders whose paths equal `path`, ignoring letter case. */
async function spellingsOf(store: Store, path: string): Promise<string[]> {
  let prefixes = [""];
  for (const segment of path.toLowerCase().split("/")) {
    const found = await Promise.all(
      prefixes.map(async (parent) =>
        (await store.folders(parent))
          .filter((name) => name.toLowerCase() === segment)
          .map((name) => `${parent}${name}/`),
      ),
    );
    prefixes = found.flat();
  }
  return prefixes.map((prefix) => prefix.slice(0, -1)).sort();
}
