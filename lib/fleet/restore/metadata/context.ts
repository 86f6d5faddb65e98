/** What the parts of a restore of issues and releases are given. */
import type { Report } from "../../../base/events.ts";
import type { Written } from "../../forges/admin/metadata/model.ts";
import type { ForgeWriter, RepositoryWriter } from "../../forges/admin/metadata/writer.ts";
import type { ArchivedMetadata } from "./archived.ts";
import type { Ledger } from "./ledger.ts";
import { type Marker, markerOf } from "./marker.ts";

/** What is known of the repository that is written to. */
export interface Receiver {
  /** Whether it is the very repository that was archived, so that its ids are the archive's. */
  isOriginal: boolean;
  isPrivate: boolean;
  /** Whether every branch and tag arrived. */
  hasAllRefs: boolean;
  /** `refused` is a ref of the snapshot that did not arrive, and that another run may bring. */
  refStatus(ref: string): "present" | "refused" | "absent";
}

export interface RestoreContext {
  archived: ArchivedMetadata;
  forge: ForgeWriter;
  writer: RepositoryWriter;
  receiver: Receiver;
  ledger: Ledger;
  /** Whether the authors that were asked about are trusted. */
  trusted: Map<string, boolean>;
  force: boolean;
  dryRun: boolean;
  report: Report;
}

/** Returns the marker of a text on the forge, if a restore wrote it. Anyone else can paste one. */
export async function ownMarkerOf(
  { writer, trusted }: RestoreContext,
  { body, author }: Written,
): Promise<Marker | undefined> {
  const marker = markerOf(body);
  if (!marker || author === undefined) return undefined;
  if (!trusted.has(author)) trusted.set(author, await writer.isTrusted(author));
  return trusted.get(author) ? marker : undefined;
}

/** Notes the token's own account, from something that it has just created. */
export function trustAuthorOf({ trusted }: RestoreContext, { author }: Written): void {
  if (author !== undefined) trusted.set(author, true);
}
