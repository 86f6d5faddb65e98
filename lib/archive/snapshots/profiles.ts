/** Reads the profile that a repository had at an earlier time. */
import { entryOfSnapshot } from "../log/copied.ts";
import { ignoreDamage } from "../log/document.ts";
import type { RecordedProfile } from "../log/format.ts";
import { entryKey } from "../log/keys.ts";
import { requireEntry } from "../log/log.ts";
import type { OpenArchive } from "../open/open-archive.ts";

/**
 * Returns the profile at snapshot number `snapshot`, or by default the latest. With `time`, later changes up to that
 * time count too. From before the first record, or a lost one, only the repository's name and id are known.
 */
export async function profileAt(
  archive: OpenArchive,
  snapshot = Infinity,
  time?: Date,
): Promise<RecordedProfile> {
  let profile = archive.state.profile ?? { url: archive.state.repository };
  const upTo = entryOfSnapshot(archive.state, snapshot) ?? snapshot;
  for (let { entry = 0 } = profile; entry > upTo && !(time && new Date(profile.time!) <= time);) {
    const { url, forge, id, createdAt } = profile;
    const change = (await requireEntry(archive.store, entry).catch(ignoreDamage))?.entry.profile;
    if (!change) archive.warn(`${entryKey(entry)} is lost, so the name and settings before it are unknown`);
    profile = { url, forge, id, createdAt, ...change?.old };
    entry = Math.min(profile.entry ?? 0, entry - 1);
  }
  return profile;
}
