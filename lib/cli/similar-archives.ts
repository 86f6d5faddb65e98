/** Suggests archives in the store whose names are close to a repository that was not found. */
import { archiveKey, type ArchiveName, listArchives, parentOfMetadata } from "../archive/log/location.ts";
import { readStatus } from "../archive/log/status-file.ts";
import { hasCode, PackvaultError } from "../base/errors.ts";
import { closest } from "../base/input.ts";
import { printable } from "../base/text.ts";
import { isPublicForge } from "../remote/browser-path.ts";
import type { Store } from "../store/store.ts";

const maxSuggestions = 3;

/**
 * Returns `error` with a "Did you mean" remedy if it says that the repository was not found and the store has a
 * similar one. For an owner's URL, the remedy names the commands that take one. Otherwise returns `error`
 * unchanged.
 */
export async function withSuggestion(error: unknown, name: ArchiveName, store: Store): Promise<unknown> {
  // An `auth` error counts too, since forges ask for credentials when a repository does not exist.
  if (!hasCode(error, "not-found", "auth")) return error;
  // A failure of the search must not hide the original error.
  const similar = await findSimilar(archiveKey(name), store).catch(() => []);
  const isOwner =
    typeof name === "object" && "host" in name && isPublicForge(name.host) && name.segments.length === 1;
  if (similar.length === 0 && !isOwner) return error;
  return new PackvaultError(error.code, error.message, {
    remedy: isOwner
      ? "For all of an owner's repositories, use packvault sync, status or restore --all."
      : `Did you mean ${similar.map((repository) => printable(repository)).join(" or ")}?`,
    retryable: error.retryable,
    cause: error.cause,
  });
}

async function findSimilar(key: string, store: Store): Promise<string[]> {
  const all = await listArchives(store);
  if (all.includes(key)) return [];
  const keys = all.filter((other) => parentOfMetadata(other) === undefined);
  const near = closest(key, keys);
  const found = near ? [near] : sharingLongestTail(key, keys);
  return Promise.all(
    found.slice(0, maxSuggestions).map(async (other) => {
      const status = await readStatus(store, { key: other });
      return status?.repository || `${store.location}/${other}`;
    }),
  );
}

/**
 * Returns the keys that share the most trailing segments with `key`. This finds `github.com/acme/api.git` from
 * `acme/api` or `api`, which are parsed as local paths.
 */
function sharingLongestTail(key: string, keys: readonly string[]): string[] {
  const plain = (text: string): string => text.toLowerCase().replace(/(%2f)?\.git$/, "");
  const segments = plain(key).split("/");
  for (let start = 1; start < segments.length; start++) {
    const tail = `/${segments.slice(start).join("/")}`;
    const found = keys.filter((other) => plain(other).endsWith(tail));
    if (found.length > 0) return found;
  }
  return [];
}
