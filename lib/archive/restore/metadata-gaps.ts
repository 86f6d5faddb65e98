/** Finds out whether a restored snapshot of a metadata archive lacks part of what the forge had. */
import { ignoreDamage } from "../log/document.ts";
import { isIncomplete } from "../metadata/about.ts";
import { readCommit, tipOf } from "../metadata/commits.ts";
import { TreeEditor } from "../metadata/tree-editor.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { Gap } from "../open/results.ts";
import { ArchivedObjects } from "../packs/archived-objects.ts";
import type { OpenSnapshot } from "../snapshots/open-snapshot.ts";

/** Returns a gap if the snapshot says that it is not complete. Any other archive has none, and costs no request. */
export async function metadataGaps(archive: OpenArchive, { view }: OpenSnapshot): Promise<Gap[]> {
  const tip = archive.isMetadata && tipOf(view);
  if (!tip) return [];
  const objects = new ArchivedObjects(archive);
  // A restore can do without a damaged idx, and warns of that itself.
  const isGap = await readCommit(archive, objects, tip)
    .then(({ tree }) => isIncomplete(new TreeEditor(tree, objects, archive.format)))
    .catch(ignoreDamage);
  return isGap ? [{ kind: "metadata-incomplete" }] : [];
}
