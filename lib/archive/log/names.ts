/**
 * Finds the archive that a repository's name stands for. That is the one at the name's own prefix, unless a name file
 * there lists others: a renamed repository keeps its archive, and a new repository under an old name gets its own.
 */
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import { nameFileKey } from "./keys.ts";
import {
  archiveKey,
  type ArchiveName,
  isArchiveKey,
  isGivenByKey,
  isMetadataName,
  metadataKeyOf,
} from "./location.ts";

/** An archive whose repository has had a name. */
export interface Holder {
  /** The archive's key. */
  archive: string;
  /** When a run first saw the repository under the name. Absent for the name's first holder. */
  since?: string;
}

const note = "The last archive in this list has this name now. Each path starts at the root of the store.";
const maxRaces = 30;

/** Returns the key of the archive that has a name now, or that had it at the time `at`. A key stands for itself. */
export async function findArchive(store: Store, name: ArchiveName, at?: number | Date): Promise<string> {
  if (isMetadataName(name)) return metadataKeyOf(await findArchive(store, name.metadataOf, at));
  const key = archiveKey(name);
  if (isGivenByKey(name)) return key;
  return holderAt(await readHolders(store, key), at) ?? key;
}

/** Returns the key of the last of `holders`, or of the last at the time `at`. */
export function holderAt(holders: readonly Holder[], at?: number | Date): string | undefined {
  const isInTime = ({ since = "" }: Holder): boolean => !(at instanceof Date && new Date(since) > at);
  return (holders.findLast(isInTime) ?? holders[0])?.archive;
}

/** Returns the archives that have had the name `key`, oldest first. There are none if it has no name file. */
export async function readHolders(store: Store, key: string): Promise<Holder[]> {
  const data = await store.at(key).read(nameFileKey);
  const holders = data && decode(data, key);
  if (!data || holders) return holders ?? [];
  throw new PackvaultError("damaged", `${printable(store.at(key).location)}/${nameFileKey} cannot be read`, {
    remedy:
      "Run packvault sync to write it again, or name the archive by its location, which packvault status gives.",
  });
}

/**
 * Makes `archive` the holder of the name `key`, unless it is already. `first` is the name's holder if it has no
 * readable name file. Returns the holder that has lost the name, if any.
 */
export async function addHolder(
  store: Store,
  key: string,
  { archive, since }: Required<Holder>,
  first: string | undefined,
): Promise<string | undefined> {
  const folder = store.at(key);
  for (let races = 0; races <= maxRaces; races++) {
    const found = await folder.readVersioned(nameFileKey);
    const stored = found && decode(found.data, key);
    const holders = stored ?? (first ? [{ archive: first }] : []);
    const last = holders.at(-1)?.archive;
    if (stored ? last === archive : !found && archive === key) return undefined;
    const archives = last === archive ? holders : [...holders, { archive, ...(last && { since }) }];
    const data = encode(key, archives);
    if (await (found ? folder.replace(nameFileKey, data, found.version) : folder.create(nameFileKey, data)))
      return last === archive ? undefined : last;
  }
  throw new PackvaultError("conflict", `other runs kept rewriting ${nameFileKey}`, {
    remedy: "Run it again when they have finished.",
    retryable: true,
  });
}

/** Replaces the name file of `key`. */
export function writeHolders(store: Store, key: string, holders: readonly Holder[]): Promise<void> {
  return store.at(key).write(nameFileKey, encode(key, holders));
}

function encode(key: string, archives: readonly Holder[]): Buffer {
  return Buffer.from(`${JSON.stringify({ note, name: key, archives }, null, 1)}\n`);
}

/** Returns a name file's holders, or undefined if it is malformed. */
function decode(data: Buffer, key: string): Holder[] | undefined {
  try {
    const { name, archives } = JSON.parse(data.toString()) as { name: string; archives: Holder[] };
    if (archives.length === 0 || !archives.every(({ archive }) => isArchiveKey(archive))) return undefined;
    // A folder of the store, such as one owner's, may have been opened as a store of its own.
    const root = name.endsWith(`/${key}`) ? name.slice(0, -key.length) : "";
    return archives.map(({ archive, since }) => ({
      archive: archive.startsWith(root) ? archive.slice(root.length) : archive,
      since,
    }));
  } catch {
    return undefined;
  }
}
