/** What the parts of a restore to a forge are given. */
import { repositoryId } from "../../archive/log/profile.ts";
import type { Member } from "../../archive/restore/fleet-at.ts";
import type { PushOptions } from "../../archive/restore/push-types.ts";

/** What the user asked for. */
export type RestoreRequest = Omit<
  PushOptions,
  "preserve" | "isAbsent" | "requireRelated" | "beforeWrite" | "isWiki" | "keepsFirstPage"
> & {
  /** Whether to restore the issues, pull requests and releases, if they are archived. Default: true. */
  metadata?: boolean;
};

/** An archive to push. `snapshot` is the one that the request selects, before any rollback adds another. */
export type Source = Pick<Member, "key" | "profile" | "objectFormat" | "snapshot" | "hasGone">;

/** Returns what a wiki's archive tells of the repository that it belongs to. */
export function repositoryOfWiki({
  profile: { url, forge, id, createdAt, visibility },
  ...source
}: Source): Source {
  return {
    ...source,
    hasGone: false,
    profile: { url, forge, id: id && repositoryId(id), createdAt, visibility },
  };
}
