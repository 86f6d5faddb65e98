/** What a push to a wiki needs. A forge creates a wiki with a first page, and shows only the branch of that page. */
import { printable } from "../../../base/text.ts";
import type { Oid } from "../../../git/object-id.ts";
import type { RefName } from "../../../git/ref-name.ts";
import { headTarget } from "../../../git/refs.ts";
import type { Listing } from "../../../remote/remote.ts";
import type { View } from "../../log/state.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import { wikiPlaceholderMessage } from "../push-types.ts";
import type { History } from "./history.ts";

/** The only branch of a new wiki. */
export interface FirstPage {
  ref: RefName;
  /** Packvault made the page, so it need not be archived. */
  isPlaceholder: boolean;
}

/**
 * Adds the branch that the forge shows to `own`, at the commit of the snapshot's HEAD. That branch is to be pushed
 * `first`: once the remote has a second branch, a run that resumes would not recognise the first page.
 */
export function withShownBranch(
  archive: OpenArchive,
  own: Map<RefName, Oid>,
  { head, refs }: View,
  listing: Listing | undefined,
): { goals: Map<RefName, Oid>; first: RefName | undefined } {
  const branch = headTarget(head);
  const id = branch && own.get(branch);
  const shown = headTarget(listing?.head);
  if (!id || !shown?.startsWith("refs/heads/") || shown === branch) return { goals: own, first: branch };
  if (!refs.has(shown)) return { goals: new Map([...own, [shown, id]]), first: shown };
  if (refs.get(shown)!.id !== id) {
    archive.warn(
      `The remote shows the wiki's ${printable(shown)}, but the source showed ${printable(branch)}. Both keep their names: choose the default branch on the forge`,
    );
  }
  return { goals: own, first: shown };
}

/** Returns the remote's branch if it has only one, with a single commit that the snapshot lacks. */
export async function findFirstPage(
  history: History,
  branches: Map<RefName, Oid>,
  snapshotTips: Iterable<Oid>,
): Promise<FirstPage | undefined> {
  if (branches.size !== 1) return undefined;
  const [ref, id] = [...branches][0]!;
  if ((await history.types([id])).get(id) !== "commit" || (await history.parentsOf(id)).length > 0)
    return undefined;
  if ((await history.roots(snapshotTips)).includes(id)) return undefined;
  const commit = await history.read("commit", id);
  return { ref, isPlaceholder: commit.includes(wikiPlaceholderMessage, commit.indexOf("\n\n")) };
}
