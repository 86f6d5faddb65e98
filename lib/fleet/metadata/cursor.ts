/**
 * Reads and writes `cursor.json`, which says how far a forge has been read. It is written after the snapshot that it
 * describes, so it is never ahead of the archive. Losing it costs a full pass, and no data.
 */
import * as v from "valibot";
import { cursorKey } from "../../archive/log/keys.ts";
import { missingLfsObjects } from "../../archive/metadata/writer.ts";
import type { OpenMetadata } from "../../archive/write-metadata.ts";
import { jsonOrUndefined } from "../../base/json.ts";
import { itemFolders } from "../forges/metadata/layout.ts";
import { metadataGapSchema } from "../messages/metadata.ts";

const ms = v.optional(v.number());

const reading = v.object({
  next: v.object({ query: v.string(), seen: v.number(), total: v.optional(v.number()) }),
  /** The forge's time at the first page. */
  startedMs: ms,
  /** The times of the latest changes on the pages so far, newest first. */
  newest: v.array(v.number()),
});
/** An unfinished reading of a feed. */
export type FeedReading = v.InferOutput<typeof reading>;

const pass = v.object({
  startedMs: v.number(),
  /** The names of the feeds that have been listed to their end, and of those that are done with. */
  listed: v.array(v.string()),
  done: v.array(v.string()),
  reading: v.optional(reading),
  /** For each folder, the ranges of the numbers that the pass has read. */
  seen: v.record(v.string(), v.array(v.tuple([v.number(), v.number()]))),
});
export type FullPass = v.InferOutput<typeof pass>;

const storedGap = v.object({ ...metadataGapSchema.entries, triedMs: v.number() });
export type StoredGap = v.InferOutput<typeof storedGap>;

const cursorSchema = v.object({
  format: v.literal(1),
  /** The snapshot that this describes, and its tree. */
  snapshot: v.number(),
  tree: v.optional(v.string()),
  /** By name, each feed that a pass has listed. An ETag is that of the changes since `sinceMs`. */
  feeds: v.record(
    v.string(),
    v.object({ sinceMs: v.number(), etag: v.optional(v.string()), reading: v.optional(reading) }),
  ),
  /** The first page of the releases: its ETag, and a hash of what is stored of it. */
  firstList: v.optional(v.object({ etag: v.optional(v.string()), hash: v.string() })),
  /** The names of the lists and secondary feeds that are to be read. */
  listsDue: v.array(v.string()),
  itemsDue: v.array(v.object({ folder: v.picklist(itemFolders), number: v.number(), notBeforeMs: ms })),
  pass: v.optional(pass),
  /** When the last pass that finished began, and whether the next is due before its time. */
  passedMs: ms,
  isPassDue: v.optional(v.literal(true)),
  /** How many lost LFS objects a pass has been begun for, and are still lost. One more calls for another. */
  lostFiles: v.optional(v.number()),
  /** The names of the lists that the forge has refused since the last pass began. */
  refused: v.array(v.string()),
  gaps: v.array(storedGap),
  /** No request is made before this time, for the sake of the rate limit. */
  resumeMs: ms,
});
export type Cursor = v.InferOutput<typeof cursorSchema>;

export class CursorFile {
  private constructor(
    private readonly open: OpenMetadata,
    readonly cursor: Cursor,
    private text: string | undefined,
  ) {}

  /** Starts afresh if the file is unreadable, or describes a snapshot that the archive no longer builds on. */
  static async load(open: OpenMetadata): Promise<CursorFile> {
    const { archive, writer } = open;
    const text = (await archive.store.read(cursorKey))?.toString();
    const { success, output } = v.safeParse(cursorSchema, jsonOrUndefined(text));
    const { snapshot, lost } = archive.state;
    // A cursor is behind if a run died before it could write one. The same changes are then read again.
    const isBehind = (from: number): boolean =>
      from < (snapshot?.number ?? 0) && !lost.snapshots.some((number) => number >= from);
    const isValid =
      success && (output.tree === writer.treeId || (writer.treeId && isBehind(output.snapshot)));
    const fresh: Cursor = {
      format: 1,
      snapshot: 0,
      feeds: {},
      listsDue: [],
      itemsDue: [],
      refused: [],
      gaps: [],
    };
    return new CursorFile(open, isValid ? output : fresh, text);
  }

  /** Call this only while the writer has nothing to commit. */
  async save(gaps: StoredGap[]): Promise<void> {
    const { archive, writer } = this.open;
    const snapshot = archive.state.snapshot?.number ?? 0;
    this.cursor.lostFiles = Math.min(this.cursor.lostFiles ?? 0, missingLfsObjects(archive.state));
    const text = JSON.stringify(
      v.parse(cursorSchema, { ...this.cursor, snapshot, tree: writer.treeId, gaps }),
    );
    if (text !== this.text) await archive.store.write(cursorKey, Buffer.from((this.text = text)));
  }
}
