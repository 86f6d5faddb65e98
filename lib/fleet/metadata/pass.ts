/** The full pass: reads everything again, and so finds the edits and deletions that no feed shows. It may take many runs. */
import { missingLfsObjects } from "../../archive/metadata/writer.ts";
import { dayMs, hourMs } from "../../base/quantities.ts";
import { parseItemFile } from "../forges/metadata/layout.ts";
import type { Feed, ItemFeed } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";
import type { FullPass } from "./cursor.ts";
import { nextSinceMs, overlapMs, readFeed } from "./feeds.ts";
import { furtherGaps } from "./gaps.ts";
import { isSeen, readableItems, readItem, removeItems } from "./items.ts";
import { unlessRefused } from "./refusals.ts";

/** A little under a week, so that a daily run does not drift to the eighth day. */
const passEveryMs = 7 * dayMs - 2 * hourMs;
/** How many deleted items share one check of the rights. */
const removalsAtOnce = 20;

/** Begins a pass if one is due, and none is under way. */
export async function beginPassIfDue({ archive, api, reader, cursor, gaps }: MetadataContext): Promise<void> {
  const startedMs = archive.now().getTime();
  const lostFiles = missingLfsObjects(archive.state);
  // A time in the future comes from a wrong clock, and must not put the pass off.
  const isInTime = Math.abs(startedMs - (cursor.passedMs ?? -Infinity)) < passEveryMs;
  if (cursor.pass || (isInTime && !cursor.isPassDue && lostFiles <= (cursor.lostFiles ?? 0))) return;
  await api.repository();
  gaps.remove(furtherGaps);
  Object.assign(cursor, {
    isPassDue: undefined,
    lostFiles,
    refused: [],
    listsDue: reader.lists.map(({ name }) => name),
  });
  cursor.pass = { startedMs, listed: [], done: [], seen: {} };
  for (const { name } of reader.feeds.filter(isSecondary))
    cursor.feeds[name] ??= { sinceMs: api.forgeMs - overlapMs };
}

/** Goes on with the pass that is under way, if any, to its end. */
export async function continuePass(context: MetadataContext): Promise<void> {
  const { reader, cursor } = context;
  const { pass } = cursor;
  if (!pass) return;
  for (const feed of reader.feeds.filter((each) => !isSecondary(each) && !pass.done.includes(each.name))) {
    const isListed = pass.listed.includes(feed.name) || (await listAll(context, feed, pass));
    if (isListed && "folder" in feed) await removeDeleted(context, feed);
    pass.done.push(feed.name);
  }
  [cursor.pass, cursor.passedMs] = [undefined, pass.startedMs];
}

export function isSecondary(feed: Feed): boolean {
  return "kind" in feed && feed.isSecondary === true;
}

/** Returns false if the forge refuses the feed. */
async function listAll(context: MetadataContext, feed: Feed, pass: FullPass): Promise<boolean> {
  const { api, cursor } = context;
  const reading = (pass.reading ??= { next: api.startOf(feed.path), newest: [] });
  const isListed = await unlessRefused(context, feed, () => readFeed(context, feed, reading, "pass"));
  // After a refusal, the first reading of changes that is allowed takes everything.
  if (!isListed) cursor.feeds[feed.name] = { sinceMs: 0 };
  else cursor.feeds[feed.name] ??= { sinceMs: nextSinceMs(reading) };
  pass.reading = undefined;
  if (isListed) pass.listed.push(feed.name);
  return isListed;
}

/** Asks for each stored item that the listing lacked, and removes those that the forge does not have. */
async function removeDeleted(context: MetadataContext, feed: ItemFeed): Promise<void> {
  const { tree } = context.writer;
  const { folder } = feed;
  // A feed of one kind has just shown that it may be read.
  const isReadable = feed.rights ? await readableItems(context, feed) : async () => true;
  const deleted: number[] = [];
  for (const group of await tree.list(folder)) {
    await context.saveIfDue();
    for (const number of new Set(
      (await tree.list(`${folder}/${group}`)).flatMap((name) => parseItemFile(name)?.number ?? []),
    )) {
      if (isSeen(context, { folder, number }) || !(await isReadable({ folder, number }))) continue;
      if (!(await readItem(context, feed, number))) deleted.push(number);
      if (deleted.length === removalsAtOnce) await removeItems(context, feed, deleted.splice(0));
    }
  }
  await removeItems(context, feed, deleted);
}
