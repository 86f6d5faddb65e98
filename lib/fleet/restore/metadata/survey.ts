/** Finds out which of the archived items the destination has, and which numbers it has given out. */
import { sha256 } from "../../../git/object-id.ts";
import type { Item } from "../../forges/admin/metadata/model.ts";
import type { Feature } from "../../forges/admin/metadata/writer.ts";
import { itemFolders, type ItemName } from "../../forges/metadata/layout.ts";
import type { ArchivedMetadata } from "./archived.ts";
import { ownMarkerOf, type RestoreContext } from "./context.ts";
import { keyOf, placeholderKey, type Progress } from "./marker.ts";
import { referenceTo } from "./wording.ts";

/** What stays in memory of an archived item. */
export interface Entry extends ItemName {
  key: string;
  isPull: boolean;
  /** Tells the item on its own forge, and on one that it was migrated to, from another with its number. */
  identity: { id: string; createdMs: number; title: string };
}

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

/** Returns the archived items by their references, such as `#3`, in order. */
export async function readEntries(archived: ArchivedMetadata): Promise<Map<string, Entry>> {
  const entries = new Map<string, Entry>();
  for await (const item of archived.items()) {
    const { folder, number, pull } = item;
    const key = keyOf(referenceTo(item), item);
    entries.set(referenceTo(item), {
      folder,
      number,
      key,
      isPull: Boolean(pull),
      identity: identityOf(item),
    });
  }
  return entries;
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
      const isOriginal =
        entry &&
        !keys.has(own?.key ?? "") &&
        isSameItem(entry.identity, identityOf(live), receiver.isOriginal);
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

function identityOf({ id, createdAt = "", title }: Item): Entry["identity"] {
  return { id, createdMs: Date.parse(createdAt), title: sha256(title).slice(0, 12) };
}

/** Ids start at 1 on every server, so they prove something only in the archived repository itself. */
function isSameItem(a: Entry["identity"], b: Entry["identity"], hasSameIds: boolean): boolean {
  return a.createdMs === b.createdMs && (a.title === b.title || (hasSameIds && a.id === b.id));
}
