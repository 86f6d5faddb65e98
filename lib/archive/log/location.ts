/** Maps a repository's URL to the prefix of its archive, and lists the archives in a store. */
import { PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { isKey } from "../../store/keys.ts";
import type { Store } from "../../store/store.ts";

/** A repository, the metadata of one, or an archive's key as `listArchives` gives it. */
export type ArchiveName = string | Repository | MetadataName | { key: string };

/** Stands for the metadata archive of the repository that has a name. */
export interface MetadataName {
  metadataOf: Repository;
}

export function isMetadataName(name: ArchiveName): name is MetadataName {
  return typeof name === "object" && "metadataOf" in name;
}

/** Whether a name is an archive's key, which stands for itself, and not a repository. */
export function isGivenByKey(name: ArchiveName): name is { key: string } {
  return typeof name === "object" && "key" in name;
}

/** Returns an archive's prefix: `<host>[_<port>]/<path>.git`. No other segment ends in `.git`, so archives never nest. */
export function archiveKey(name: ArchiveName): string {
  if (isGivenByKey(name)) return name.key;
  if (isMetadataName(name)) return metadataKeyOf(archiveKey(name.metadataOf));
  const repository = typeof name === "string" ? parseRepository(name) : name;
  const segments = [...repository.segments];
  const inWorkTree = segments.at(-1) === ".git";
  if (inWorkTree) segments.pop();
  const last = segments.pop() ?? "";
  if (last === "" && repository.transport === "local") {
    throw new PackvaultError("usage", `${printable(repository.url)} names no repository`, {
      remedy: "Give the repository's own path.",
    });
  }
  // On a disk, `repo/.git` and `repo.git` are two repositories that often lie side by side.
  const isWorkTree = repository.transport === "local" && (inWorkTree || !last.endsWith(".git"));
  const leaf = isWorkTree ? `${percentEncode(last)}%2F` : percentEncode(last.replace(/\.git$/, "")) || "%2F";
  return [hostFolder(repository), ...segments.map(escapeFolder), `${leaf}.git`].join("/");
}

/** Whether text that was read from a file or a message is safe to use as an archive's key. */
export function isArchiveKey(text: string): boolean {
  return isKey(text) && text.endsWith(".git");
}

/** Returns the first folder of a repository's archive key, which names its server. */
export function hostFolderOf(url: string): string {
  return archiveKey(url).split("/")[0]!;
}

/** Returns the archive key of a repository's wiki, given the repository's. */
export function wikiKeyOf(key: string): string {
  return key.replace(/\.git$/, ".wiki.git");
}

/** Returns the archive key of the repository that a wiki belongs to, or undefined if `key` is not a wiki's. */
export function parentOfWiki(key: string): string | undefined {
  return key.endsWith(".wiki.git") ? key.replace(/\.wiki\.git$/, ".git") : undefined;
}

const metadataEnding = "@metadata.git";

/** Returns the key of the archive with a repository's issues and releases. No URL gives it, since `@` is encoded. */
export function metadataKeyOf(key: string): string {
  return key.replace(/\.git$/, metadataEnding);
}

/** Returns the archive key of the repository that a metadata archive belongs to, or undefined if `key` is not one. */
export function parentOfMetadata(key: string): string | undefined {
  return key.endsWith(metadataEnding) ? `${key.slice(0, -metadataEnding.length)}.git` : undefined;
}

/** Returns the prefix that holds the archives of a host, an owner or a group. It ends in a slash. */
export function ownerPrefix(url: string): string {
  const owner = parseRepository(url);
  return `${[hostFolder(owner), ...owner.segments.map(escapeFolder)].join("/")}/`;
}

/** The folder at the root of the store that finds an archive by its forge's id. No host's folder starts with `_`. */
export const idsFolder = "_ids";
/** The folder at the root of the store that holds the notices for the `notify` URL. */
export const noticesFolder = "_notices";

/** Returns the key of the file that names the archive of a forge's id. */
export function idFileKey(url: string, id: string): string {
  return `${idsFolder}/${hostFolderOf(url)}/${id}.json`;
}

/**
 * Returns the keys of all archives under a prefix, sorted. Lists only folders, never the files in them, so a key may
 * turn out to hold only a name file.
 */
export async function listArchives(store: Store, prefix = ""): Promise<string[]> {
  const keys: string[] = [];
  for (let level = [prefix]; level.length > 0;) {
    const found = await mapParallel(level, 16, async (parent) =>
      (await store.folders(parent)).map((folder) => parent + folder),
    );
    level = [];
    for (const path of found.flat()) {
      if (path.endsWith(".git")) keys.push(path);
      else if (path !== idsFolder && path !== noticesFolder) level.push(`${path}/`);
    }
  }
  return keys.sort();
}

function hostFolder({ transport, host, port }: Repository): string {
  if (transport === "local") return "_local";
  return escapeFolder(host).replaceAll("_", "%5F") + (port === undefined ? "" : `_${port}`);
}

/** Like `percentEncode`, but also encodes the dot of a final `.git`, `.` or `..`. */
function escapeFolder(segment: string): string {
  return percentEncode(segment).replace(/\.(git|\.?)$/i, "%2E$1");
}

function percentEncode(segment: string): string {
  return segment.replace(/[^\w.~-]+/g, (run) =>
    Buffer.from(run).toString("hex").toUpperCase().replace(/../g, "%$&"),
  );
}
