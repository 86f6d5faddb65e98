/** Records what became of a repository that is no longer found under its name: it was renamed, or it has gone. */
import { ignoreDamage } from "../../archive/log/document.ts";
import type { Profile } from "../../archive/log/format.ts";
import { entryKey } from "../../archive/log/keys.ts";
import { parentOfMetadata } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { isSameName, isSameRepository, updatedProfile } from "../../archive/log/profile.ts";
import type { State } from "../../archive/log/state.ts";
import { recordProfile } from "../../archive/record-profile.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";
import type { Inventory, InventoryItem } from "../discovery/inventory.ts";
import { isWikiUrl } from "../forges/forge.ts";
import { archiveOf, giveName } from "./archives.ts";
import { writeIndex } from "./id-index.ts";
import { lookUp } from "./look-up.ts";

/** Why the repository is thought to be missing. */
export interface Evidence {
  /** Its owner's listing lacks it, or it is a wiki that git no longer finds. */
  isAbsent?: boolean;
  /** Another repository has this name now. */
  replacedAt?: string;
}

/**
 * Asks the forge about the repository in the archive at `key`, and records the answer. If the forge gives none, only
 * `evidence` counts. Returns the new profile, or undefined if nothing has changed.
 */
export async function followMissing(
  key: string,
  evidence: Evidence,
  settings: Settings,
  options: Pick<Access, "signal" | "env"> & { store: Store },
): Promise<Profile | undefined> {
  const { store, signal, env } = options;
  // An earlier release takes a metadata archive for a repository, and may have queued a job for it.
  if (parentOfMetadata(key) !== undefined) return undefined;
  return recordProfile(key, { store, signal }, async ({ profile, repository }: State) => {
    const recorded = profile ?? { url: repository };
    const { isAbsent, replacedAt } = evidence;
    if (recorded.gone || (replacedAt && !isSameName(replacedAt, recorded.url))) return undefined;
    const gone: Profile = { ...recorded, gone: true };
    const found = await lookUp(resolveTarget(settings, recorded.url, { signal, env }), settings, recorded);
    if (found === "unknown") return isAbsent || replacedAt ? gone : undefined;
    if (found === "absent" || (recorded.id !== undefined && !isSameRepository(recorded, found))) return gone;
    // The forge answers for a wiki's repository, which says nothing of the wiki.
    if (isSameName(found.url, recorded.url))
      return replacedAt || (isAbsent && isWikiUrl(recorded.url)) ? gone : undefined;

    // An archive without an id may have been followed by a second one under the new name.
    const hasSecond =
      (await archiveOf(store, found, key)) ||
      (recorded.id === undefined && (await hasArchive(store, found.url, key)));
    if (hasSecond) return { ...gone, movedTo: found.url };
    await writeIndex(store, found, key);
    const former = await giveName(store, found.url, key);
    if (former) await followMissing(former, { replacedAt: found.url }, settings, options).catch(ignoreDamage);
    return updatedProfile(profile, found);
  });
}

/** Whether the name `url` stands for another archive than the one at `except`. */
async function hasArchive(store: Store, url: string, except: string): Promise<boolean> {
  const key = await findArchive(store, url);
  return key !== except && (await store.at(key).stat(entryKey(1))) !== undefined;
}

/** The most repositories that `withoutMoved` asks about. A larger loss is worth an alarm whatever its cause. */
const maxAsked = 100;

/**
 * Returns the inventory with each repository that has only left the fleet, by a rename or a transfer, as `unlisted`.
 * It is for callers that cannot record that, and must not report the repository as vanished meanwhile.
 */
export async function withoutMoved(
  inventory: Inventory,
  settings: Settings,
  { signal, env }: Access,
): Promise<Inventory> {
  const asked = inventory.items.filter(({ isUnexplained, listing }) => isUnexplained && listing === "gone");
  const moved = new Set<InventoryItem>();
  await mapParallel(asked.length > maxAsked ? [] : asked, 8, async (item) => {
    const recorded = item.status!.summary!.profile ?? { url: item.status!.repository };
    if (!recorded.url) return;
    const found = await lookUp(resolveTarget(settings, recorded.url, { signal, env }), settings, recorded);
    const isItself =
      typeof found === "object" && (recorded.id === undefined || isSameRepository(recorded, found));
    if (isItself && !isSameName(found.url, recorded.url)) moved.add(item);
  });
  const items = inventory.items.map((item): InventoryItem =>
    moved.has(item) ? { ...item, listing: "unlisted", hasVanished: false } : item,
  );
  return { ...inventory, items };
}
