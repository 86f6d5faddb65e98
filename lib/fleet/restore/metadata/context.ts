/** What the parts of a restore of issues and releases are given. */
import { PackvaultError } from "../../../base/errors.ts";
import type { Report } from "../../../base/events.ts";
import type { Written } from "../../forges/admin/metadata/model.ts";
import type { ForgeWriter, RepositoryWriter } from "../../forges/admin/metadata/writer.ts";
import type { ForgeName } from "../../forges/forge.ts";
import type { ArchivedMetadata } from "./archived.ts";
import type { References } from "./references.ts";
import type { RestoreTally } from "./tally.ts";
import { type Marker, markerOf } from "./marker.ts";

/** What is known of the repository that is written to. */
export interface ReceivingRepository {
  /** Whether it is the very repository that was archived, so that its ids are the archive's. */
  isOriginal: boolean;
  isPrivate: boolean;
  /** Whether more people can see it than could see the archived repository. */
  isMoreVisible: boolean;
  /** Absent without an API. */
  forge?: ForgeName;
  /** The branch that HEAD names in the snapshot. */
  defaultBranch?: string;
  hasBranches: boolean;
  /** Whether every branch and tag arrived. */
  hasAllRefs: boolean;
  /** `refused` is a ref of the snapshot that did not arrive, and that another run may bring. */
  refStatus(ref: string): "present" | "refused" | "absent";
}

export interface RestoreContext {
  archived: ArchivedMetadata;
  forge: ForgeWriter;
  writer: RepositoryWriter;
  receiver: ReceivingRepository;
  references: References;
  tally: RestoreTally;
  /** Whether the authors that were asked about are trusted. */
  trusted: Map<string, boolean>;
  force: boolean;
  dryRun: boolean;
  report: Report;
}

/** Returns why what belongs to `folders` may not be written, if that would show it to more people than could see it. */
export function whyHidden({ archived, receiver }: RestoreContext, ...folders: string[]): string | undefined {
  const remedy = "Make the repository private, and run this again";
  if (receiver.isMoreVisible) return `fewer people could see the archived repository. ${remedy}`;
  const isForMembers = folders.every((folder) => archived.about.membersOnly?.includes(folder));
  return isForMembers && !receiver.isPrivate ? `only members could see that. ${remedy}` : undefined;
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

/** Checks that an item just created has its marker, without which it would be created again. Its author is the token's. */
export function checkCreated({ trusted }: RestoreContext, { author, body }: Written): void {
  if (!markerOf(body))
    throw new PackvaultError("protocol", "the forge's reply lacks the text that it was sent");
  if (author !== undefined) trusted.set(author, true);
}
