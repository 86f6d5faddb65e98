/** Reads the pushes in a Gitea repository's activity feed, which is made for display and has no fields for ids. */
import { jsonOrUndefined } from "../../base/json.ts";
import { secondMs } from "../../base/quantities.ts";
import type { Push } from "../../git/push.ts";
import type { ApiPage } from "./forge.ts";
import { type HistoryItem, pushIn, recentItems } from "./history.ts";
import { textAt } from "./json.ts";
import type { ReportedPush } from "./pushes.ts";

/** The longest time expected between the two items of a new branch. */
const creationMs = 5 * secondMs;

/**
 * Returns the feed's pushes back to `sinceMs`, oldest first. A new branch has two items: one without content, and then
 * one that looks like any other push, but whose comparison starts at some ancestor and not at an old tip.
 */
export async function pushesInFeed(pages: AsyncIterable<ApiPage>, sinceMs: number): Promise<Push[]> {
  const { items, isCut } = await recentItems(pages, "created", sinceMs - creationMs);
  // The feed is sorted by whole seconds only.
  items.sort((a, b) => a.id - b.id);
  const wholeFromMs = isCut ? (items[0]?.timeMs ?? 0) + creationMs : -Infinity;
  const lastByRef = new Map<string | undefined, HistoryItem>();
  return items.flatMap((item) => {
    const ref = textAt(item.json, "ref_name");
    const previous = lastByRef.get(ref);
    lastByRef.set(ref, item);
    const update = updateOf(item, previous, item.timeMs > wholeFromMs);
    if (!update || item.timeMs < sinceMs) return [];
    return pushIn(item, { ref, ...update, pusher: textAt(item.json, "act_user.login") });
  });
}

/**
 * Returns an item's old and new id, if it is a push. `previous` is the item before it for the same ref, and `isWhole`
 * says that the items just before it were read.
 */
function updateOf(
  item: HistoryItem,
  previous: HistoryItem | undefined,
  isWhole: boolean,
): ReportedPush | undefined {
  const content = contentOf(item);
  const comparison = textAt(content, "CompareURL") ?? "";
  const [, from, to] = /\/compare\/(.+)\.\.\.(\w+)$/.exec(comparison.slice(-200)) ?? [];
  switch (textAt(item.json, "op_type")) {
    case "commit_repo": {
      const tip = textAt(content, "HeadCommit.Sha1") ?? to;
      if (!previous || !isCreation(previous)) return { old: isWhole ? from : undefined, new: tip };
      // A renamed branch has the first item alone, so a later push need not be the branch's first.
      return { old: item.timeMs - previous.timeMs <= creationMs ? null : undefined, new: tip };
    }
    case "push_tag":
      // `HeadCommit` is the peeled commit. The comparison has the tag's own id, but starts at zeros for a moved tag too.
      return { new: to };
    case "delete_branch":
    case "delete_tag":
      return { new: null };
    default:
      return undefined;
  }
}

function isCreation({ json }: HistoryItem): boolean {
  return textAt(json, "op_type") === "commit_repo" && textAt(json, "content") === undefined;
}

function contentOf({ json }: HistoryItem): unknown {
  return jsonOrUndefined(textAt(json, "content"));
}
