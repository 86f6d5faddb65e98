/** The list of the archived items that a restore keeps in memory. */
import { sha256 } from "../../../git/object-id.ts";
import type { Item } from "../../forges/admin/metadata/model.ts";
import type { ItemName } from "../../forges/metadata/layout.ts";
import type { ArchivedMetadata } from "./archived.ts";
import { keyOf } from "./marker.ts";
import { referenceTo } from "./wording.ts";

/** What stays in memory of an archived item. */
export interface Entry extends ItemName {
  key: string;
  isPull: boolean;
  /** Tells the item on its own forge, and on one that it was migrated to, from another with its number. */
  identity: { id: string; createdMs: number; title: string };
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

function identityOf({ id, createdAt = "", title }: Item): Entry["identity"] {
  return { id, createdMs: Date.parse(createdAt), title: sha256(title).slice(0, 12) };
}

/** Whether a live item is the archived one. Ids start at 1 on every server, so they count only with `hasSameIds`. */
export function isSameItem(entry: Entry, live: Item, hasSameIds: boolean): boolean {
  const [a, b] = [entry.identity, identityOf(live)];
  return a.createdMs === b.createdMs && (a.title === b.title || (hasSameIds && a.id === b.id));
}
