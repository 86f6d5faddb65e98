/** Reads a feed: the whole of it for a pass, or what has changed in it since the last reading. */
import { PackvaultError } from "../../base/errors.ts";
import { minuteMs, secondMs } from "../../base/quantities.ts";
import { valueAt } from "../forges/json.ts";
import { timeParameter, updatedMsOf } from "../forges/metadata/common.ts";
import { partPath } from "../forges/metadata/layout.ts";
import type { Feed, PartFeed } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";
import type { FeedReading } from "./cursor.ts";
import { documentOf, storeDocument } from "./documents.ts";
import { type Occasion, storeItem } from "./items.ts";
import { unlessFailing, unlessRefused } from "./refusals.ts";

/** A change can become visible a while after its time, so each reading starts this long before the last change. */
export const overlapMs = 5 * minuteMs;
/** The overlap is cut short to hold fewer items than this, so that a quiet run reads one page. */
const maxOverlapItems = 25;
/** By how much the clocks of one forge's servers may differ. */
const maxClockErrorMs = 2 * minuteMs;

/** Reads a feed, and says whether the forge gave it. Items bring their new comments, so a feed of those may fail. */
export function unlessUnavailable(
  context: MetadataContext,
  feed: Feed,
  read: () => Promise<unknown>,
): Promise<boolean> {
  return ("folder" in feed ? unlessRefused : unlessFailing)(context, feed, read);
}

/** Stores what has changed in a feed that a pass has listed, and calls `onChange` for each change. */
export async function readChanges(context: MetadataContext, feed: Feed, onChange: () => void): Promise<void> {
  const { api, reader, cursor } = context;
  const state = cursor.feeds[feed.name];
  if (!state) return;
  const since =
    state.sinceMs > 0
      ? `${reader.sinceParameter}=${encodeURIComponent(timeParameter(state.sinceMs))}`
      : undefined;
  const isResumed = state.reading?.startedMs !== undefined;
  const reading = (state.reading = isResumed
    ? state.reading!
    : { next: api.startOf(feed.path, since), newest: [] });
  const etags = await readFeed(context, feed, reading, "recent", {
    etag: isResumed ? undefined : state.etag,
    onChange,
  });
  // The run that stopped may have stored a change without saying so.
  if (isResumed) onChange();
  if (state.sinceMs > (reading.startedMs ?? Infinity) + maxClockErrorMs) {
    // The forge's clock was set back, and it is not known when.
    cursor.feeds[feed.name] = { sinceMs: 0 };
    return readChanges(context, feed, onChange);
  }
  const sinceMs = nextSinceMs(reading, state.sinceMs);
  // An ETag stands for one page of one query.
  const etag = etags.length === 0 ? state.etag : etags.length === 1 && !isResumed ? etags[0] : undefined;
  cursor.feeds[feed.name] = { sinceMs, etag: sinceMs === state.sinceMs ? etag : undefined };
}

/** Goes on with a reading to the feed's end, and keeps `reading` current. Returns the ETag of each page. */
export async function readFeed(
  context: MetadataContext,
  feed: Feed,
  reading: FeedReading,
  occasion: Occasion,
  { etag, onChange }: { etag?: string; onChange?: () => void } = {},
): Promise<(string | undefined)[]> {
  const etags = [];
  for await (const page of context.api.pages(feed.path, reading.next, etag)) {
    reading.startedMs ??= page.askedMs;
    for (const json of page.items) {
      await context.saveIfDue();
      if (
        await ("folder" in feed ? storeItem(context, feed, json, occasion) : storePart(context, feed, json))
      )
        onChange?.();
    }
    const times = [...reading.newest, ...page.items.map(updatedMsOf).filter(Number.isFinite)];
    reading.newest = times.sort((a, b) => b - a).slice(0, maxOverlapItems);
    reading.next = page.next ?? reading.next;
    etags.push(page.etag);
  }
  return etags;
}

/** Returns from when the next reading starts. It stays the same while nothing changes, so that an ETag can match. */
export function nextSinceMs({ newest, startedMs = 0 }: FeedReading, sinceMs = 0): number {
  if (newest.length === 0) return sinceMs;
  const afterOldest = newest.length === maxOverlapItems ? newest.at(-1)! + secondMs : 0;
  return Math.max(sinceMs, Math.min(newest[0]!, startedMs) - overlapMs, Math.min(afterOldest, startedMs));
}

function storePart(
  context: MetadataContext,
  { name, kind, numberOf }: PartFeed,
  json: unknown,
): Promise<boolean> {
  const number = numberOf(json);
  if (number === undefined) throw new PackvaultError("protocol", `one of the forge's ${name} names no issue`);
  const path = partPath({ folder: "issues", number }, kind, valueAt(json, "id"));
  return storeDocument(context, documentOf(context, path, kind, json));
}
