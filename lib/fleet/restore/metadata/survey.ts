/** Finds out which of the archived items the destination has, and which numbers it has given out. */
import type { Feature } from "../../forges/admin/metadata/writer.ts";
import { itemFolders, type ItemName } from "../../forges/metadata/layout.ts";
import { ownMarkerOf, type RestoreContext } from "./context.ts";
import { type Entry, isSameItem } from "./entries.ts";
import { placeholderKey, type Progress } from "./marker.ts";
import { referenceTo } from "./wording.ts";

/** Where an item is on the forge. */
export interface Place extends ItemName {
  progress: Progress;
}

export interface Survey {
  /** By key. */
  places: Map<string, Place>;
  /** The numbers in `issues` that are in use. */
  taken: Set<number>;
  /** The placeholders that have been neither deleted nor closed. */
  placeholders: number[];
}

/** Returns the key of the closed issue that keeps a pull request's number, on a forge that numbers those apart. */
export function pointerKeyOf({ key }: Entry): string {
  return `${key}.pointer`;
}

/** Lists all that the destination shows with its `features`. */
export async function survey(
  context: RestoreContext,
  entries: Map<string, Entry>,
  features: Record<Feature, boolean>,
): Promise<Survey> {
  const { writer, forge, receiver, tally } = context;
  const { places, taken, placeholders }: Survey = { places: new Map(), taken: new Set(), placeholders: [] };
  const isShown = forge.hasSharedNumbers
    ? { issues: features.issues || features.pulls, "merge-requests": false }
    : { issues: features.issues, "merge-requests": features.pulls };
  const keys = new Set(Array.from(entries.values(), ({ key }) => key));
  for (const folder of itemFolders.filter((each) => isShown[each])) {
    for await (const live of writer.items(folder)) {
      const { number } = live;
      if (folder === "issues") taken.add(number);
      const entry = entries.get(referenceTo(live));
      const own = await ownMarkerOf(context, live);
      // In a repository that was restored and then archived, an original has the marker of an item of another archive.
      const isOriginal = entry && !keys.has(own?.key ?? "") && isSameItem(entry, live, receiver.isOriginal);
      const marker = isOriginal ? { key: entry.key, progress: "done" as const } : own;
      if (!marker) continue;
      const { key, progress } = marker;
      if (key === placeholderKey && progress === "pending") placeholders.push(number);
      if (keys.has(key)) tally.found(live.pull ? "pullRequests" : "issues", key);
      // A copy of a marked text is younger than the text.
      if (isOriginal || number < (places.get(key)?.number ?? Infinity))
        places.set(key, { folder, number, progress });
    }
  }
  return { places, taken, placeholders: [...new Set(placeholders)] };
}
