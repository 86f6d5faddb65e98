/** Finds the issues and pull requests that the forge no longer has, and removes them from the next snapshot. */
import { jsonOrUndefined } from "../../base/json.ts";
import { valueAt } from "../forges/json.ts";
import { type ItemName, itemPath, parseItemFile } from "../forges/metadata/layout.ts";
import type { ItemFeed } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";
import { removeDocument } from "./documents.ts";
import { isSeen, readItem, storedFiles } from "./items.ts";
import { mayRead } from "./refusals.ts";

/** At most this many deleted items share one check of the rights. */
const maxRemovalsAtOnce = 20;

/** Asks for each stored item that a pass's listing lacked, and removes those that the forge does not have. */
export async function removeUnlisted(context: MetadataContext, feed: ItemFeed): Promise<void> {
  const { tree } = context.writer;
  const { folder } = feed;
  // A feed of one kind has just shown that it may be read.
  const isReadable = feed.rights ? await readableItems(context, feed) : async () => true;
  const deleted: number[] = [];
  // A run that stops forgets `deleted`. The groups start small, so that even a short run removes some.
  let groupSize = 1;
  for (const group of await tree.list(folder)) {
    await context.saveIfDue();
    const names = await tree.list(`${folder}/${group}`);
    for (const number of new Set(names.flatMap((name) => parseItemFile(name)?.number ?? []))) {
      if (isSeen(context, { folder, number }) || !(await isReadable({ folder, number }))) continue;
      if (!(await readItem(context, feed, number))) deleted.push(number);
      if (deleted.length < groupSize) continue;
      await removeItems(context, feed, deleted.splice(0));
      groupSize = Math.min(4 * groupSize, maxRemovalsAtOnce);
    }
  }
  await removeItems(context, feed, deleted);
}

/**
 * Removes items that the forge does not have. It answers the same for an item that the token may no longer see, or
 * whose feature is off, so the repository and the rights are checked first.
 */
export async function removeItems(
  context: MetadataContext,
  feed: ItemFeed,
  numbers: readonly number[],
): Promise<void> {
  if (numbers.length === 0) return;
  await context.api.repository(true);
  const isReadable = await readableItems(context, feed);
  for (const item of numbers.map((number) => ({ folder: feed.folder, number }))) {
    context.gaps.remove(itemPath(item));
    if (await isReadable(item))
      for (const { path } of await storedFiles(context, item)) await removeDocument(context, path);
  }
}

/** Tests the rights to a feed, and returns a function that says whether the token could see a stored item. */
async function readableItems(
  context: MetadataContext,
  feed: ItemFeed,
): Promise<(item: ItemName) => Promise<boolean>> {
  const hasIssues = await mayRead(context, feed.rights?.issues ?? feed);
  const hasPulls = feed.rights ? await mayRead(context, feed.rights.pulls) : hasIssues;
  return async (item) => {
    if (hasIssues === hasPulls) return hasIssues;
    const json = jsonOrUndefined(await context.writer.tree.read(itemPath(item)));
    // If only its comments are stored, it may be of either kind.
    return json !== undefined && (valueAt(json, "pull_request") ? hasPulls : hasIssues);
  };
}
