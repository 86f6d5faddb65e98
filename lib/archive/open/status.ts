/** Sums up an archive's state, for `status.json` and for the results of operations. */
import { latestSnapshotNumber } from "../log/copied.ts";
import { isForgotten } from "../log/expiry.ts";
import type { LfsRecord, PackRecord } from "../log/format.ts";
import { packParts } from "../log/keys.ts";
import type { State } from "../log/state.ts";
import { type ArchiveStatus, StatusFile, type StatusPatch } from "../log/status-file.ts";
import type { OpenArchive } from "./open-archive.ts";
import type { Gap, StepProgress } from "./results.ts";

/** Updates the summary of what the archive holds, along with whatever else `patch` sets. */
export function saveStatus(
  archive: OpenArchive,
  file = new StatusFile(archive.store),
  patch?: StatusPatch,
): Promise<void> {
  const { state, identity } = archive;
  return file.update((status) => ({
    repository: identity.repository || status.repository,
    ...(state.entry > 0 &&
      !archive.isGuessed &&
      !isBehind(state, status) && { summary: summarize(state), awaitsFirstEntry: undefined }),
    ...patch?.(status),
  }));
}

/**
 * Notes in `status.json` that the first pack is about to be stored. If the run dies before its first log entry, the
 * next would otherwise take a pack without a log for a lost log. It also notes that no stored pack needs a search for
 * LFS pointers, since each new pack is searched as it arrives.
 */
export function announceFirstPack(archive: OpenArchive, status: StatusFile): Promise<void> {
  return saveStatus(archive, status, ({ summary }) => ({
    pointersScanned: true,
    ...(archive.state.entry === 0 && !summary && { awaitsFirstEntry: true }),
  }));
}

/**
 * Returns the status fields that record damage found outside a verification, as a failed quick one. The `status`
 * command then shows the damage, and the next full verification comes sooner.
 */
export function damageSeen(
  { now, state }: OpenArchive,
  { lastVerification: last }: ArchiveStatus,
): Partial<ArchiveStatus> {
  const found = { at: now().toISOString(), ok: false, quick: true, entry: state.entry, problems: 1 };
  return { lastVerification: last?.ok === false ? last : found };
}

/** Whether the state is older than the stored summary. The summary must then stay: it shows how far the log went. */
function isBehind({ entry, snapshot }: State, { summary }: ArchiveStatus): boolean {
  return summary?.entry === undefined
    ? (snapshot?.number ?? 0) < (summary?.snapshot ?? 0)
    : entry < summary.entry;
}

/** Returns what the source has or names and the archive lacks. */
export function gapsOf({ lfs, shallowSource }: Pick<State, "lfs" | "shallowSource">): Gap[] {
  const gaps: Gap[] = [];
  let skipped = 0;
  for (const [oid, record] of lfs) {
    if (record.state === "skipped") skipped++;
    if (record.state === "missing") gaps.push(gapOfMissing(oid, record));
  }
  if (skipped > 0) gaps.push({ kind: "lfs-skipped", objects: skipped });
  if (shallowSource.length > 0) gaps.push({ kind: "shallow-source", commits: shallowSource });
  return gaps;
}

/** Returns how far an unfinished fetch in steps has come, if there is one. */
export function progressOf({ progress }: State): StepProgress | undefined {
  return progress
    ? { steps: progress.steps, bytes: progress.bytes, startedAt: progress.startedAt }
    : undefined;
}

/** Returns the total size of these packs, with their idx and types files. */
export function storedBytes(packs: readonly PackRecord[]): number {
  return packs.reduce((sum, pack) => packParts.reduce((all, part) => all + pack[part].bytes, sum), 0);
}

function summarize(state: State): ArchiveStatus["summary"] {
  const lfs = [...state.lfs.values()];
  const stored = lfs.filter((record) => record.state === "stored");
  const missing = lfs.filter((record) => record.state === "missing");
  const acknowledged = missing.filter((record) => record.acknowledged).length;
  const snapshot = latestSnapshotNumber(state);
  return {
    entry: state.entry,
    snapshot: snapshot ?? null,
    ...(snapshot !== state.snapshot?.number && { snapshotEntry: state.snapshot!.number }),
    snapshotAt: state.snapshot?.time ?? null,
    objectFormat: state.objectFormat,
    refs: state.refs.size,
    packs: state.packs.length,
    bytes: stored.reduce((sum, record) => sum + record.size, storedBytes(state.packs)),
    missingLfsObjects: missing.length - acknowledged,
    ...(acknowledged > 0 && { acknowledgedLfsObjects: acknowledged }),
    skippedLfsObjects: lfs.filter((record) => record.state === "skipped").length,
    shallowSource: state.shallowSource.length > 0,
    forgotten: isForgotten(state) || undefined,
    submodules: state.submodules?.urls ?? [],
    progress: progressOf(state),
    profile: state.profile,
  };
}

/** Returns the gap that stands for a missing LFS object. */
export function gapOfMissing(oid: string, record: Extract<LfsRecord, { state: "missing" }>): Gap {
  const { size, reason = "not downloaded yet", acknowledged: at } = record;
  return at ? { kind: "lfs-acknowledged", oid, size, reason, at } : { kind: "lfs", oid, size, reason };
}
