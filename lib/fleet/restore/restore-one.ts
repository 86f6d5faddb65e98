/** `packvault restore <repository> --push <url>`: restores one repository, or one wiki, to a remote. */
import { ignoreDamage } from "../../archive/log/document.ts";
import { type ArchiveName, isGivenByKey, parentOfMetadata } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { findArchive } from "../../archive/log/names.ts";
import { withOpenArchive } from "../../archive/open/open-archive.ts";
import { selectForPush } from "../../archive/restore/push/select.ts";
import { formerWithRefs, pastUnfinishedCopy } from "../../archive/restore/recreation.ts";
import { withSnapshot } from "../../archive/restore/snapshot.ts";
import { profileAt } from "../../archive/snapshots/profiles.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import { isWikiUrl } from "../forges/forge.ts";
import type { RestoredRepository } from "../messages/restore.ts";
import { openDestination } from "./destination.ts";
import { isWhole, RepositoryRestore } from "./repository.ts";
import { repositoryOfWiki, type RestoreRequest, type Source } from "./request.ts";

/** Creates the repository if it is absent and the forge allows. Throws if nothing could be pushed. */
export async function restoreRepository(
  name: ArchiveName,
  url: string,
  settings: Settings,
  request: RestoreRequest,
): Promise<RestoredRepository & { createdOwners: string[] }> {
  const source = await sourceOf(await archiveMeant(name, request), request);
  if (parentOfMetadata(source.key)) {
    throw new PackvaultError("usage", "a metadata archive is not pushed as a repository", {
      remedy: "Restore its repository with --push, which brings back the issues and releases too.",
    });
  }
  const destination = await openDestination(url, true, settings, { ...request, source: source.profile.url });
  try {
    const isWiki = isWikiUrl(destination.address.url);
    const restore = new RepositoryRestore(
      isWiki ? repositoryOfWiki(source) : source,
      destination.address.url,
      destination,
      settings,
      request,
      true,
    );
    await restore.prepare(source.profile.visibility ?? "private");
    let pushed: RestoredRepository | undefined;
    let changes: RestoredRepository["settings"];
    try {
      pushed = await restore.push(source, isWiki);
    } finally {
      changes = await restore.finish(isWiki ? undefined : pushed, Boolean(pushed && isWhole(pushed)));
    }
    const restored = await restore.addMetadata({ ...pushed, settings: changes });
    return { ...restored, createdOwners: destination.host?.createdOwners ?? [] };
  } finally {
    destination.host?.close();
  }
}

/** Returns a deleted repository's archive, where the one that has its name now is empty or a part of its restore. */
async function archiveMeant(name: ArchiveName, { store, at, report }: RestoreRequest): Promise<ArchiveName> {
  if (at === undefined) return pastUnfinishedCopy(store, name);
  if (at instanceof Date || isGivenByKey(name)) return name;
  const key = await findArchive(store, name);
  const state = (await loadState(store.at(key)).catch(ignoreDamage))?.state;
  const former = state && (await formerWithRefs(store, key, state));
  if (!former) return name;
  report?.({
    kind: "notice",
    message: `Using ${printable(store.at(former.key).location)}, the deleted repository of this name`,
  });
  return { key: former.key };
}

/** Opens the archive first, so that a wrong name, time or ref creates nothing on the forge. */
function sourceOf(name: ArchiveName, request: RestoreRequest): Promise<Source> {
  const { at } = request;
  // The push reports the warnings.
  return withOpenArchive(name, { ...request, report: undefined }, (archive) =>
    withSnapshot(archive, at, async (opened) => {
      const { number: snapshot } = (await selectForPush(archive, opened, request)).snapshot;
      const profile = await profileAt(
        archive,
        at === undefined && snapshot === opened.number ? undefined : snapshot,
        at instanceof Date ? at : undefined,
      );
      const { key, format: objectFormat, state } = archive;
      return { key, profile, objectFormat, snapshot, hasGone: state.profile?.gone };
    }),
  );
}
