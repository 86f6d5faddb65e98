/**
 * The index from a forge's id to an archive: one small file for each repository, under `_ids/`. A run reads it when it
 * meets an id under a new name. The logs outrank it, so a reader checks what it finds, and a lost file is written again.
 */
import type { Profile } from "../../archive/log/format.ts";
import { archiveKey, idFileKey, isArchiveKey } from "../../archive/log/location.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import type { Job } from "../messages/job.ts";

/** Returns the key of the archive that the index gives for a profile's id. */
export async function readIndex(store: Store, profile: Profile): Promise<string | undefined> {
  const data = await store.read(indexKey(profile)).catch(ignoreDenial);
  try {
    const { archive } = JSON.parse(`${data}`) as { archive: string };
    return isArchiveKey(archive) ? archive : undefined;
  } catch {
    return undefined;
  }
}

/** Points a profile's id at the archive with that key. A store that refuses gives only a warning. */
export async function writeIndex(
  store: Store,
  profile: Profile,
  archive: string,
  report?: Report,
): Promise<void> {
  await store
    .write(indexKey(profile), Buffer.from(`${JSON.stringify({ archive })}\n`))
    .catch((error: unknown) => {
      ignoreDenial(error);
      report?.({
        kind: "warning",
        message: `A rename would start a second archive, since ${messageOf(error)}`,
      });
    });
}

/**
 * Corrects the index for the repositories that are listed under another name than their archives record. Their runs
 * need it, and would otherwise start second archives.
 */
export async function rebuildIndex(
  store: Store,
  jobs: Iterable<Job>,
  statuses: StoredStatuses,
): Promise<void> {
  const listed = [...jobs].flatMap(({ sighting }) => sighting?.profile ?? []);
  await mapParallel(listed, parallelStatusReads, async (profile) => {
    const key = await statuses.archiveWithId(profile);
    if (!key || key === (await statuses.holderOf(archiveKey(profile.url)))) return;
    if (key !== (await readIndex(store, profile))) await writeIndex(store, profile, key);
  });
}

function indexKey({ url, id }: Profile): string {
  return idFileKey(url, id!);
}

/** A policy may allow only the archives' own prefixes, and that must not stop a backup. */
function ignoreDenial(error: unknown): undefined {
  if (!hasCode(error, "store") || error.retryable) throw error;
}
