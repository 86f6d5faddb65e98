/** Finds the URLs of a source's submodules, and which of them have no archive. */
import { MiB } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Oid } from "../../git/object-id.ts";
import { findRootFile, type GitObject, parseCommit } from "../../git/object.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import type { Submodules } from "../log/format.ts";
import { manifestKey, nameFileKey } from "../log/keys.ts";
import { archiveKey } from "../log/location.ts";
import type { OpenArchive } from "../open/open-archive.ts";

const maxSubmodules = 1000;

/** Returns the submodules that the `.gitmodules` of commit `id` names, or null if it has no such file. */
export async function readSubmodules(
  { format, state }: OpenArchive,
  repository: Repository,
  id: Oid,
  read: (id: Oid) => Promise<GitObject | undefined>,
): Promise<Submodules | null> {
  const commit = await read(id);
  const tree = commit?.type === "commit" ? await read(parseCommit(commit.data, format).tree) : undefined;
  const blob = findRootFile(tree, ".gitmodules", format);
  if (!blob) return null;
  if (blob === state.submodules?.blob) return state.submodules;
  const text = (await read(blob))?.data.toString("utf8", 0, MiB) ?? "";
  const values = Array.from(text.matchAll(/^[ \t]*url[ \t]*=[ \t]*"?([^"\s#;]+)/gim), (match) => match[1]!);
  return {
    blob,
    urls: [
      ...new Set(values.slice(0, maxSubmodules).flatMap((value) => resolveUrl(value, repository) ?? [])),
    ],
  };
}

/** Returns the URLs of the recorded submodules that have no archive in the same store. */
export async function unarchivedSubmodules({ state, options }: OpenArchive): Promise<string[]> {
  const urls = state.submodules?.urls ?? [];
  const found = await mapParallel(urls, 16, async (url) => {
    const folder = options.store.at(archiveKey(url));
    return (await folder.stat(manifestKey)) ?? folder.stat(nameFileKey);
  });
  return urls.filter((_, nth) => !found[nth]);
}

/**
 * Resolves a submodule's URL against its parent's, and drops any credentials. Returns undefined if the URL cannot
 * name an archive, or if a remote parent points at a local path.
 */
function resolveUrl(value: string, parent: Repository): string | undefined {
  let url = value.replace(/^git:/, "https:");
  if (/^\.\.?\//.test(value)) {
    // In `host:path`, a marker makes the host a segment of its own, so that `..` can remove the path's first.
    const segments = parent.url.replace(/^([^/]*:)(?!\/)/, "$1\0/").split("/");
    for (const segment of value.split("/")) {
      if (segment === "..") segments.pop();
      else if (segment !== "." && segment !== "") segments.push(segment);
    }
    url = segments.join("/").replace("\0/", "");
  }
  try {
    const repository = parseRepository(url);
    return repository.transport === "local" && parent.transport !== "local"
      ? undefined
      : archiveKey(repository) && repository.url;
  } catch {
    return undefined;
  }
}
