/** Finds the metadata archive that lies beside a repository's archive. */
import { hasCode } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import type { Store } from "../../store/store.ts";
import { metadataKeyOf, parentOfMetadata } from "../log/location.ts";
import { readStatus } from "../log/status-file.ts";

/**
 * Returns the key of the metadata archive that belongs to the archive at `key`, if there is one. With `report`, a store
 * that refuses the question gives a warning, since a policy may let a reader see one archive and nothing beside it.
 */
export async function findMetadata(store: Store, key: string, report?: Report): Promise<string | undefined> {
  const own = metadataKeyOf(key);
  if (own === key || parentOfMetadata(key)) return undefined;
  try {
    return (await holdsArchive(store, own)) ? own : undefined;
  } catch (error) {
    if (!report || !hasCode(error, "store") || error.retryable) throw error;
    return void report({
      kind: "warning",
      message: `Its metadata could not be looked for: ${error.problem}`,
    });
  }
}

/** Any file of an archive may be lost, so any folder counts. The `status.json` of runs that all failed does not. */
async function holdsArchive(store: Store, key: string): Promise<boolean> {
  const files = store.list(`${key}/`)[Symbol.asyncIterator]();
  const { done } = await files.next();
  await files.return?.();
  if (done) return false;
  return (
    (await store.folders(`${key}/`)).length > 0 || (await readStatus(store, { key }))?.summary !== undefined
  );
}
