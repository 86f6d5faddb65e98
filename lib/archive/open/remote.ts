/** Connects an open archive to its source. */
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { openRemote } from "../../remote/open.ts";
import type { Listing, Remote, RemoteOptions } from "../../remote/remote.ts";
import type { Repository } from "../../remote/repository.ts";
import type { Profile } from "../log/format.ts";
import { archiveKey } from "../log/location.ts";
import { isSameName, updatedProfile } from "../log/profile.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "./open-archive.ts";
import type { SourceOptions } from "./options.ts";

/** Returns the caller's options for reaching the source, with the archive's limits, scratch disk and deadline. */
export function remoteOptions(archive: OpenArchive, options: SourceOptions): RemoteOptions {
  const { credentials, env, allowSpawn, uploadPack, protocolVersion, stallTimeoutMs, retryDelayMs } = options;
  const { limits, report, scratch, budget } = archive;
  return {
    ...{ credentials, env, allowSpawn, uploadPack, protocolVersion, stallTimeoutMs, retryDelayMs },
    ...{ connections: options.connections, limits, report, scratchDir: scratch.path, signal: budget.signal },
  };
}

/** Opens the source. The caller must close it. */
export function connect(
  archive: OpenArchive,
  repository: Repository,
  options: SourceOptions,
): Promise<Remote> {
  return openRemote(repository, remoteOptions(archive, options));
}

/**
 * Sets the repository, object format and profile that later log entries record. `reported` is the forge's profile of the
 * source, if it gave one. Throws if the archive seems to hold another repository, or objects of another format.
 */
export function identifySource(
  archive: OpenArchive,
  repository: Repository,
  listing: Listing,
  reported: Profile | undefined,
): void {
  const { state } = archive;
  if (!reported) assertSameSource(archive, repository, listing);
  const hasObjects = state.packs.length > 0;
  // Compare formats only if the source has refs, since an empty repository may not state its format.
  if (
    hasObjects &&
    listing.objectFormat !== state.objectFormat &&
    (listing.refs.size > 0 || listing.headId)
  ) {
    throw new PackvaultError(
      "unsupported",
      `the source now uses ${listing.objectFormat}, and its archive ${state.objectFormat}`,
      {
        remedy: "Move the old archive to another prefix, or use another store.",
      },
    );
  }
  const known = reported ?? state.profile;
  const profile = known && updatedProfile(state.profile, known);
  archive.identifyAs({
    // A forge redirects from a repository's old name, which must not become its name again.
    repository: profile && !isSameName(profile.url, repository.url) ? profile.url : repository.url,
    objectFormat: hasObjects ? state.objectFormat : listing.objectFormat,
    profile,
  });
}

/** Whether a source lists an id that one of the archive's refs has too. */
export function sharesTip({ refs }: Pick<State, "refs">, listing: Listing): boolean {
  const tips = new Set(Array.from(refs.values(), ({ id }) => id));
  return [...listing.refs.values()].some(({ id }) => tips.has(id));
}

/** For a source whose id is unknown: throws if there are signs that it is not the archive's repository. */
function assertSameSource({ state, key, store }: OpenArchive, { url }: Repository, listing: Listing): void {
  const { profile } = state;
  const holds = `${printable(store.location)} holds ${printable(state.repository)}`;
  if (profile?.id !== undefined) {
    const hasLeftName = profile.gone || !isSameName(profile.url, url);
    if (!hasLeftName || state.refs.size === 0 || sharesTip(state, listing)) return;
    const problem = `${holds}, which ${profile.gone ? "was deleted" : "was renamed"}, and ${printable(url)} may be another repository`;
    throw new PackvaultError("unsupported", problem, {
      remedy: "Run packvault sync with a token that may read the forge's API, which tells them apart.",
      retryable: true,
    });
  }
  const recordedKey = state.repository && state.repository !== url ? archiveKey(state.repository) : key;
  if (recordedKey !== key && recordedKey.toLowerCase() === key.toLowerCase()) {
    throw new PackvaultError("usage", holds, {
      remedy: "Spell the URL that way, or use a store that tells upper case from lower.",
    });
  }
}
