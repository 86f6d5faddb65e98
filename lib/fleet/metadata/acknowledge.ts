/** Accepts the gaps of metadata archives, so that they no longer fail runs. It changes only `status.json`. */
import { type ArchiveName, metadataKeyOf, parentOfMetadata } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { StatusFile } from "../../archive/log/status-file.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { archivesUnder } from "../../archive/restore/select-archives.ts";
import { PackvaultError } from "../../base/errors.ts";
import { closest } from "../../base/input.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { parallelStatusReads } from "../discovery/stored-statuses.ts";
import { readerOf } from "../forges/metadata/readers.ts";
import { forges } from "../forges/registry.ts";
import {
  type Acknowledgements,
  type GapSummary,
  type MetadataGap,
  type MetadataStatusField,
  metadataStatusOf,
} from "../messages/metadata.ts";
import { type Failure, failureOf } from "../messages/results.ts";
import { furtherGaps, withAcknowledgements } from "./gaps.ts";
import { readablesOf } from "./rights.ts";

type Field = MetadataStatusField["metadata"];

export interface AcknowledgeGapsOptions extends CommonOptions {
  /** Only the gaps of these whole lists. Default: every gap. */
  lists?: readonly string[];
  /** Makes the gaps count as failures again. */
  undo?: boolean;
}

/** One metadata archive's gaps, after the change. */
export interface AcknowledgedGaps extends GapSummary {
  repository: string;
  location: string;
  /** How many gaps this call acknowledged, or made open again. */
  changedGaps: number;
}

export interface AllAcknowledgedGaps {
  /** The archives that have changed, or still have open gaps. */
  archives: AcknowledgedGaps[];
  failed: { location: string; error: Failure }[];
}

/** `name` is a repository, its archive or its metadata archive. Returns undefined if no run has recorded its gaps. */
export async function acknowledgeGaps(
  name: ArchiveName,
  options: AcknowledgeGapsOptions,
): Promise<AcknowledgedGaps | undefined> {
  assertListNames(options.lists);
  const key = await findArchive(options.store, name);
  const store = options.store.at(metadataKeyOf(parentOfMetadata(key) ?? key));
  const file = new StatusFile(store);
  const { repository, ...status } = await file.read();
  let before = metadataStatusOf(status);
  if (!before) return undefined;
  let after = acknowledged(before, options);
  if (after.openGaps !== before.openGaps) {
    await file.update((latest) => {
      before = metadataStatusOf(latest) ?? before!;
      const patch: MetadataStatusField = { metadata: (after = acknowledged(before, options)) };
      return { ...latest, ...patch };
    });
  }
  const { gaps, openGaps, acknowledgedGaps } = after;
  const changedGaps = Math.abs(openGaps - before.openGaps);
  return { repository, location: store.location, changedGaps, gaps, openGaps, acknowledgedGaps };
}

/** Does the same for every repository under an owner's URL or a prefix. One failure does not stop the rest. */
export async function acknowledgeAllGaps(
  under: string | undefined,
  options: AcknowledgeGapsOptions,
): Promise<AllAcknowledgedGaps> {
  assertListNames(options.lists);
  const { keys, strayMetadata } = await archivesUnder(under ?? "", options);
  const failed: AllAcknowledgedGaps["failed"] = [];
  const results = await mapParallel(
    [...keys.map(metadataKeyOf), ...strayMetadata],
    parallelStatusReads,
    async (key) => {
      options.signal?.throwIfAborted();
      return acknowledgeGaps({ key }, options).catch((error: unknown) => {
        failed.push({ location: options.store.at(key).location, error: failureOf(error) });
      });
    },
  );
  return {
    archives: results.flatMap((each) => (each && each.changedGaps + each.openGaps > 0 ? each : [])),
    failed,
  };
}

/** Throws `usage` for a name that no forge's list has, since a misspelt one would acknowledge nothing. */
function assertListNames(names: readonly string[] = []): void {
  const readers = forges.flatMap(({ name }) => readerOf(name) ?? []);
  const readables = readers.flatMap((reader) => [...reader.feeds, ...readablesOf(reader)]);
  const known = new Set([...readables.map(({ name }) => name), furtherGaps]);
  const unknown = names.find((name) => !known.has(name));
  if (unknown === undefined) return;
  const near = closest(unknown, [...known]);
  throw new PackvaultError("usage", `"${printable(unknown, 80)}" is not the name of a list`, {
    remedy: near ? `Did you mean "${near}"?` : `The lists are: ${[...known].sort().join(", ")}.`,
  });
}

/** Returns the field with the acknowledgement given or withdrawn, and with its flags and counts to match. */
function acknowledged(field: Field, { lists, undo }: AcknowledgeGapsOptions): Field {
  const total = field.openGaps + field.acknowledgedGaps;
  const shownOpen = (gaps: MetadataGap[]): number => gaps.filter((gap) => !gap.acknowledged).length;
  const next = { ...field, ...(lists ? forLists(field, lists, undo) : undo ? withdrawn : forAll(field)) };
  const gaps = withAcknowledgements(field.gaps, next);
  const openGaps = lists ? field.openGaps - shownOpen(field.gaps) + shownOpen(gaps) : undo ? total : 0;
  return { ...next, gaps, openGaps, acknowledgedGaps: total - openGaps };
}

const withdrawn: Acknowledgements = { acknowledgedAt: undefined, acknowledgedLists: undefined };

function forLists(
  { gaps, acknowledgedLists }: Field,
  lists: readonly string[],
  undo = false,
): Acknowledgements {
  const chosen = gaps.filter(({ kind, what }) => kind === "list" && lists.includes(what));
  return {
    acknowledgedLists: {
      ...acknowledgedLists,
      ...Object.fromEntries(chosen.map(({ what, since }) => [what, undo ? "" : since])),
    },
  };
}

/**
 * The time is that of the newest gap, and not the present, so that it covers no gap that a run under way has found
 * since, and does not depend on this machine's clock. That is not known if the status shows only some of the gaps.
 */
function forAll({ gaps, openGaps, acknowledgedAt = "", acknowledgedLists = {} }: Field): Acknowledgements {
  const open = gaps.filter(({ acknowledged }) => !acknowledged);
  const times = [
    acknowledgedAt,
    ...open.map(({ since }) => since),
    openGaps > open.length ? new Date().toISOString() : "",
  ];
  const kept = Object.entries(acknowledgedLists).filter(([name]) => !open.some(({ what }) => what === name));
  return {
    acknowledgedAt: times.sort().at(-1),
    acknowledgedLists: kept.length > 0 ? Object.fromEntries(kept) : undefined,
  };
}
