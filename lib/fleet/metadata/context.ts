/** What the parts of a run that archives metadata share. */
import type { MetadataWriter } from "../../archive/metadata/writer.ts";
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import type { MetadataReader } from "../forges/metadata/reader.ts";
import type { MetadataApi } from "./api.ts";
import type { Cursor } from "./cursor.ts";
import type { Gaps } from "./gaps.ts";

export interface MetadataContext {
  archive: OpenArchive;
  writer: MetadataWriter;
  api: MetadataApi;
  reader: MetadataReader;
  cursor: Cursor;
  gaps: Gaps;
  /** Fires when the reading must stop, which is early enough for a last commit. */
  signal: AbortSignal;
  /** Commits and saves the cursor, if much time has passed or many changes have gathered. Throws once `signal` has fired. */
  saveIfDue(): Promise<void>;
}
