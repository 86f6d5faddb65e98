/** The reading that every run does: of what has changed lately, and of what is still lacking. */
import { jsonOrUndefined } from "../../base/json.ts";
import { filePath, type ItemName, itemOfPath, ownerOfFile } from "../forges/metadata/layout.ts";
import type { ItemFeed } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";
import type { StoredGap } from "./cursor.ts";
import { removeItems } from "./deleted-items.ts";
import { fetchFile } from "./download.ts";
import { readChanges, unlessUnavailable } from "./feeds.ts";
import { markDue, readItem } from "./items.ts";
import { readList } from "./lists.ts";
import { beginPassIfDue, followUnfinishedListing, isSecondary } from "./pass.ts";
import { mayRead } from "./refusals.ts";

/** After this many gaps have stayed, a run leaves the rest to the next. */
const maxFailedRetries = 20;

/** Stores what has changed since the last run. If nothing has changed and no gap is open, that takes three requests. */
export async function readRecent(context: MetadataContext): Promise<void> {
  const { reader, cursor, gaps } = context;
  const readIfDue = async (
    name: string,
    read: (isDue: boolean) => Promise<unknown>,
    isAlways = false,
  ): Promise<void> => {
    const isDue = cursor.listsDue.includes(name) || gaps.isOpen(name);
    if (isDue || isAlways) await read(isDue);
    cursor.listsDue = cursor.listsDue.filter((each) => each !== name);
  };
  await retryRights(context);
  await beginPassIfDue(context);
  followUnfinishedListing(context);
  for (const feed of reader.feeds.filter(({ name }) => cursor.feeds[name])) {
    const read = (): Promise<boolean> =>
      unlessUnavailable(context, feed, () => readChanges(context, feed, () => markListsDue(context)));
    await readIfDue(feed.name, read, !isSecondary(feed));
  }
  await readDueItems(context);
  // The releases go last, since their files can take long.
  for (const list of reader.lists.toReversed())
    await readIfDue(list.name, (isDue) => readList(context, list, isDue), list === reader.lists[0]);
}

/** After a webhook's event: notes that the items that it names, and all lists, are to be read. */
export function markEventDue(context: MetadataContext, named: readonly ItemName[]): void {
  const { reader, cursor } = context;
  cursor.listsDue.push(reader.lists[0]!.name);
  markListsDue(context);
  for (const item of named) markDue(context, item);
}

/** After a change: notes that what a quiet run does not ask for is to be read. */
function markListsDue({ reader, cursor }: MetadataContext): void {
  const names = [...reader.lists.slice(1), ...reader.feeds.filter(isSecondary)].map(({ name }) => name);
  cursor.listsDue = [...new Set([...cursor.listsDue, ...names])];
}

/** Tries again the items and files of open gaps, longest untried first, and of acknowledged ones once for each pass. */
export async function retryGaps(context: MetadataContext): Promise<void> {
  const { cursor, gaps } = context;
  let failures = 0;
  for (const gap of gaps.toRetry(cursor.passedMs!)) {
    if (failures >= maxFailedRetries && gaps.isOpen(gap.what)) continue;
    await context.saveIfDue();
    await (gap.kind === "file" ? retryFile(context, gap) : readOrRemove(context, itemOfPath(gap.what)!));
    if (gaps.isOpen(gap.what)) failures++;
  }
}

/** A feed has left out the kind of item that it might not show, so a right that is new calls for a pass. */
async function retryRights(context: MetadataContext): Promise<void> {
  const { reader, cursor, gaps } = context;
  for (const right of reader.feeds.flatMap((feed) =>
    "folder" in feed ? Object.values(feed.rights ?? {}) : [],
  ))
    if (gaps.isOpen(right.name) && (await mayRead(context, right))) cursor.isPassDue = true;
}

async function readDueItems(context: MetadataContext): Promise<void> {
  const { archive, cursor } = context;
  for (const due of cursor.itemsDue.filter(({ notBeforeMs = 0 }) => notBeforeMs <= archive.now().getTime())) {
    await context.saveIfDue();
    await readOrRemove(context, due);
    cursor.itemsDue = cursor.itemsDue.filter((each) => each !== due);
  }
}

async function readOrRemove(context: MetadataContext, { folder, number }: ItemName): Promise<void> {
  const feed = context.reader.feeds.find(
    (each): each is ItemFeed => "folder" in each && each.folder === folder,
  );
  if (feed && !(await readItem(context, feed, number))) await removeItems(context, feed, [number]);
}

async function retryFile(context: MetadataContext, { what }: StoredGap): Promise<void> {
  const { api, reader, writer, gaps } = context;
  const owner = ownerOfFile(what);
  const json = jsonOrUndefined(await writer.tree.read(owner));
  const file = reader.filesOf(json, api.source.place).find((each) => filePath(owner, each) === what);
  if (file) await fetchFile(context, what, file);
  else gaps.remove(what);
}
