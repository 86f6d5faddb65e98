/** The `recordProfile` operation: records that a repository was renamed or has gone, without a fetch. */
import type { Profile } from "./log/format.ts";
import { isSameProfile } from "./log/profile.ts";
import type { State } from "./log/state.ts";
import { withOpenArchive } from "./open/open-archive.ts";
import type { CommonOptions } from "./open/options.ts";
import { saveStatus } from "./open/status.ts";

/**
 * Commits the profile that `profileOf` returns for the archive's state, if it returns one. It is asked again after a
 * lost race. Returns the profile if it was new.
 */
export function recordProfile(
  key: string,
  options: CommonOptions,
  profileOf: (state: State) => Promise<Profile | undefined>,
): Promise<Profile | undefined> {
  return withOpenArchive({ key }, options, async (archive) => {
    await archive.loadExisting();
    const isPublished = archive.published === archive.state;
    const recorded = await archive.retrying(async (base) => {
      const profile = await profileOf(base);
      if (!profile || isSameProfile(base.profile, profile)) return undefined;
      archive.identifyAs({ repository: profile.url, objectFormat: base.objectFormat, profile });
      await archive.commit(base, { kind: "profile" });
      return profile;
    });
    // Entries that an earlier run left unpublished stay so, since that makes the next run check the packs.
    if (isPublished) await archive.publish();
    await saveStatus(archive);
    return recorded;
  });
}
