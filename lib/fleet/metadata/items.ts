/** Reads and stores issues and pull requests, with their comments and reviews. */
import { PackvaultError } from "../../base/errors.ts";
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
import { reasonOfFailure, reasonOfTimeout } from "./refusals.ts";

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
  const { writer, gaps } = context;
  const number = valueAt(json, feed.numberField);
  if (typeof number !== "number" || !Number.isSafeInteger(number) || number < 0)
    throw new PackvaultError("protocol", `one of the forge's ${feed.name} has no number`);
  const item = { folder: feed.folder, number };
  const document = documentOf(context, itemPath(item), feed.folder, json);
  const isChanged = occasion === "due" || !(await writer.tree.holds(document.path, document.data));
  const needsParts = isChanged || (occasion === "pass" && !isSeen(context, item));
  // An item with a gap may have changed when its parts could not be read.
  if (needsParts) await storeParts(context, feed, item, json, isChanged || gaps.has(document.path));
  // The item's own file goes last, so that a run which stops in between finds it changed again.
  const hasChanged = await storeDocument(context, document);
  if (needsParts) markSeen(context, item);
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

/** Whether the pass that is under way has read an item, or recorded its gap. */
export function isSeen({ cursor }: MetadataContext, { folder, number }: ItemName): boolean {
  return isInRanges(cursor.pass?.seen[folder] ?? [], number);
}

function markSeen({ cursor }: MetadataContext, { folder, number }: ItemName): void {
  if (cursor.pass) addToRanges((cursor.pass.seen[folder] ??= []), number);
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
  // A change within `settleMs` may leave the item's time as it is. So this waits, or has the item read again later.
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
export async function storedFiles(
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
  context: MetadataContext,
  item: ItemName,
  read: () => Promise<T>,
): Promise<T | typeof failed> {
  const { api, gaps } = context;
  await api.repository();
  const startedMs = Date.now();
  try {
    return await read();
  } catch (error) {
    if (error instanceof WrongRepository) throw error;
    const reason = api.isRefusal(error)
      ? `${error.problem}. ${api.rightsRemedy}`
      : (reasonOfTimeout(context, startedMs) ?? (await reasonOfFailure(context, error)));
    gaps.add("item", itemPath(item), reason);
    markSeen(context, item);
    return failed;
  }
}
