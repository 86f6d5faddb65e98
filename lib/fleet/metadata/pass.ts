/** The full pass: reads everything again, and so finds the edits and deletions that no feed shows. It may take many runs. */
import { missingLfsObjects } from "../../archive/metadata/writer.ts";
import { dayMs, hourMs } from "../../base/quantities.ts";
import type { Feed } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";
import type { FullPass } from "./cursor.ts";
import { removeUnlisted } from "./deleted-items.ts";
import { nextSinceMs, overlapMs, readFeed, unlessUnavailable } from "./feeds.ts";
import { furtherGaps } from "./gaps.ts";

/** A little under a week, so that a daily run does not drift to the eighth day. */
const passEveryMs = 7 * dayMs - 2 * hourMs;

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
  // `readChanges` notices a clock that was set back only on a page, and a reply of 304 gives none.
  for (const state of Object.values(cursor.feeds)) if (state.sinceMs > api.forgeMs) state.etag = undefined;
  for (const { name } of reader.feeds.filter(isSecondary))
    cursor.feeds[name] ??= { sinceMs: api.forgeMs - overlapMs };
}

/** If an earlier run stopped in a feed's first listing, has the changes since that began read from now on. */
export function followUnfinishedListing(context: MetadataContext): void {
  const { cursor } = context;
  const [feed] = feedsLeft(context);
  const startedMs = cursor.pass?.reading?.startedMs;
  if (feed && startedMs !== undefined) cursor.feeds[feed.name] ??= { sinceMs: startedMs - overlapMs };
}

/** Goes on with the pass that is under way, if any, to its end. */
export async function continuePass(context: MetadataContext): Promise<void> {
  const { cursor } = context;
  const { pass } = cursor;
  if (!pass) return;
  for (const feed of feedsLeft(context)) {
    const isListed = pass.listed.includes(feed.name) || (await listAll(context, feed, pass));
    if (isListed && "folder" in feed) await removeUnlisted(context, feed);
    pass.done.push(feed.name);
  }
  [cursor.pass, cursor.passedMs] = [undefined, pass.startedMs];
}

export function isSecondary(feed: Feed): boolean {
  return "kind" in feed && feed.isSecondary === true;
}

function feedsLeft({ reader, cursor }: MetadataContext): Feed[] {
  return reader.feeds.filter((feed) => !isSecondary(feed) && !cursor.pass?.done.includes(feed.name));
}

/** Returns false if the forge does not give the feed. */
async function listAll(context: MetadataContext, feed: Feed, pass: FullPass): Promise<boolean> {
  const { api, cursor } = context;
  const reading = (pass.reading ??= { next: api.startOf(feed.path), newest: [] });
  const isListed = await unlessUnavailable(context, feed, () => readFeed(context, feed, reading, "pass"));
  // If not, the first reading of changes that succeeds takes everything.
  if (!isListed) cursor.feeds[feed.name] = { sinceMs: 0 };
  else cursor.feeds[feed.name] ??= { sinceMs: nextSinceMs(reading) };
  pass.reading = undefined;
  if (isListed) pass.listed.push(feed.name);
  return isListed;
}
