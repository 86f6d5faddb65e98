/** Stores and removes issues and pull requests, with their comments and reviews. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import { valueAt } from "../forges/json.ts";
import { listAt, updatedMsOf } from "../forges/metadata/common.ts";
import {
  groupPath,
  type ItemName,
  itemPath,
  parseItemFile,
  type PartKind,
  partPath,
} from "../forges/metadata/layout.ts";
import type { ItemFeed, ItemParts } from "../forges/metadata/reader.ts";
import { WrongRepository } from "./api.ts";
import type { MetadataContext } from "./context.ts";
import { documentOf, removeDocument, storeDocument } from "./documents.ts";
import { addToRanges, isInRanges } from "./number-ranges.ts";
import { mayRead } from "./refusals.ts";

/** Why an item is looked at: a feed lists it as changed lately, a full pass lists it, or it is known to need reading. */
export type Occasion = "recent" | "pass" | "due";

/** Beyond this many, items that are due are left to the feeds and the next pass. */
const maxItemsDue = 1000;

/** Stores an item that the forge has given, with its parts if they may have changed. Says whether its own JSON has. */
export async function storeItem(
  context: MetadataContext,
  feed: ItemFeed,
  json: unknown,
  occasion: Occasion,
): Promise<boolean> {
  const { writer, cursor, gaps } = context;
  const number = valueAt(json, feed.numberField);
  if (typeof number !== "number" || !Number.isSafeInteger(number) || number < 0)
    throw new PackvaultError("protocol", `one of the forge's ${feed.name} has no number`);
  const item = { folder: feed.folder, number };
  const document = documentOf(context, itemPath(item), feed.folder, json);
  const isChanged =
    occasion === "due" ||
    gaps.isOpen(document.path) ||
    !(await writer.tree.holds(document.path, document.data));
  const needsParts = isChanged || (occasion === "pass" && !isSeen(context, item));
  if (needsParts) await storeParts(context, feed, item, json, isChanged);
  // The item's own file goes last, so that a run which stops in between finds it changed again.
  const hasChanged = await storeDocument(context, document);
  if (needsParts && cursor.pass) addToRanges((cursor.pass.seen[item.folder] ??= []), number);
  return hasChanged;
}

/** Reads one item by its number. Returns false if the forge does not have it. */
export async function readItem(context: MetadataContext, feed: ItemFeed, number: number): Promise<boolean> {
  const json = await orGap(context, { folder: feed.folder, number }, () =>
    context.api.item(feed.itemPath(number)),
  );
  if (json !== undefined && json !== failed) await storeItem(context, feed, json, "due");
  return json !== undefined;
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
export async function readableItems(
  context: MetadataContext,
  feed: ItemFeed,
): Promise<(item: ItemName) => Promise<boolean>> {
  const hasIssues = await mayRead(context, feed.rights?.issues ?? feed);
  const hasPulls = feed.rights ? await mayRead(context, feed.rights.pulls) : hasIssues;
  return async (item) => ((await context.writer.tree.has(partPath(item, "pull"))) ? hasPulls : hasIssues);
}

export function isSeen({ cursor }: MetadataContext, { folder, number }: ItemName): boolean {
  return isInRanges(cursor.pass?.seen[folder] ?? [], number);
}

/** Notes that an item is to be read, from `notBeforeMs` on. */
export function markDue(
  { cursor }: MetadataContext,
  { folder, number }: ItemName,
  notBeforeMs?: number,
): void {
  const isSame = (due: ItemName & { notBeforeMs?: number }): boolean =>
    due.folder === folder && due.number === number && !due.notBeforeMs === !notBeforeMs;
  const others = cursor.itemsDue.filter((due) => !isSame(due));
  if (others.length < maxItemsDue) cursor.itemsDue = [...others, { folder, number, notBeforeMs }];
}

async function storeParts(
  context: MetadataContext,
  feed: ItemFeed,
  item: ItemName,
  json: unknown,
  isChanged: boolean,
): Promise<void> {
  const { api, reader, archive, gaps } = context;
  const stored = await storedFiles(context, item);
  const count = (kind: PartKind): number => stored.filter((file) => file.kind === kind).length;
  // A further change may leave the item's time as it is. A short such while is waited out, and a longer one noted.
  const updatedMs = updatedMsOf(json);
  if (reader.settleMs <= secondMs && valueAt(json, "pull_request")) await api.waitPast(updatedMs);
  if (reader.settleMs > secondMs && Math.abs(api.forgeMs - updatedMs) < reader.settleMs)
    markDue(context, item, archive.now().getTime() + reader.settleMs);

  const parts = await orGap(context, item, () =>
    feed.readParts(api, item.number, json, { isChanged, count }),
  );
  if (parts === failed) return;
  for (const kind of Object.keys(parts) as (keyof ItemParts)[]) {
    const documents = listAt(parts, kind).map((part) =>
      documentOf(context, partPath(item, kind, valueAt(part, "id")), kind, part),
    );
    for (const document of documents) await storeDocument(context, document);
    const kept = new Set(documents.map(({ path }) => path));
    for (const file of stored)
      if (file.kind === kind && !kept.has(file.path)) await removeDocument(context, file.path);
  }
  gaps.remove(itemPath(item));
}

/** Returns an item's JSON files. */
async function storedFiles(
  { writer }: MetadataContext,
  item: ItemName,
): Promise<{ path: string; kind?: PartKind }[]> {
  const [group, prefix] = [groupPath(item), `${item.number}.`];
  return (await writer.tree.list(group))
    .filter((name) => name.startsWith(prefix) && name.endsWith(".json"))
    .map((name) => ({ path: `${group}/${name}`, kind: parseItemFile(name)?.kind }));
}

const failed = Symbol("failed");

/** Records a failure that concerns one item as its gap, so that it holds up no other. */
async function orGap<T>(
  { api, gaps }: MetadataContext,
  item: ItemName,
  read: () => Promise<T>,
): Promise<T | typeof failed> {
  try {
    return await read();
  } catch (error) {
    if (error instanceof WrongRepository) throw error;
    if (api.isRefusal(error)) gaps.add("item", itemPath(item), `${error.problem}. ${api.rightsRemedy}`);
    else if (!hasCode(error, "server", "protocol", "limit")) throw error;
    else {
      // If the whole forge is down, this throws.
      await api.repository(true);
      gaps.add("item", itemPath(item), error.message);
    }
    return failed;
  }
}
