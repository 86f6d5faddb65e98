/** Finds the metadata archive that lies beside a repository's archive. */
import type { Store } from "../../store/store.ts";
import { metadataKeyOf, parentOfMetadata } from "../log/location.ts";

/**
 * Returns the key of the metadata archive that belongs to the archive at `key`, if there is one. Any file of it may be
 * lost, so any folder counts. A prefix with only the `status.json` of a failed run does not.
 */
export async function findMetadata(store: Store, key: string): Promise<string | undefined> {
  const own = metadataKeyOf(key);
  if (own === key || parentOfMetadata(key)) return undefined;
  return (await store.folders(`${own}/`)).length > 0 ? own : undefined;
}
