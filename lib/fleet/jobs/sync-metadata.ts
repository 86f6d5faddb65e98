/** The second part of `sync`: archives issues, pull requests and releases, once all git data is stored. */
import { type Share, Shares } from "../../archive/open/shares.ts";
import { reportAbout } from "../../base/events.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import type { MetadataOutcome } from "../messages/results.ts";
import { needsRoom } from "../metadata/download.ts";
import { hasMetadata } from "../metadata/source.ts";
import { lastAttemptMs } from "./metadata-check-times.ts";
import { rateLimitOf, runMetadata } from "./run-metadata.ts";

export interface SyncMetadataOptions extends Access {
  store: Store;
  deadlineMs?: number;
  /** Begins a full pass over each repository's metadata. */
  isFull?: boolean;
  /** Called as each repository's metadata finishes, to show progress. */
  onMetadata?(repository: string, outcome: MetadataOutcome, done: number, total: number): void;
}

/** A repository, and the key of the archive with its git data. */
interface Parent {
  repository: string;
  key: string;
}

export interface SyncedMetadata {
  /** By the repository's URL. */
  outcomes: Map<string, MetadataOutcome>;
  counts: Record<MetadataOutcome["status"], number>;
}

/** Returns undefined if none of the repositories has metadata to archive. */
export async function syncMetadata(
  parents: Parent[],
  statuses: StoredStatuses,
  settings: Settings,
  options: SyncMetadataOptions & { jobs: number },
): Promise<SyncedMetadata | undefined> {
  const { jobs, ...ofRun } = options;
  const wanted = parents.filter(({ repository }) => hasMetadata(settings, repository));
  const queue = await longestWaitingFirst(wanted, statuses);
  const shares = new Shares(Math.min(jobs, queue.length), settings.maxScratchBytes);
  const resumeAtOf = new Map<string, string>();
  const outcomes = new Map<string, MetadataOutcome>();
  let done = 0;
  await mapParallel(queue, jobs, async (parent) => {
    const rateLimit = rateLimitOf(settings, parent.repository);
    const outcome =
      skipped(options.deadlineMs, resumeAtOf.get(rateLimit)) ??
      (await syncOne(parent, shares, settings, ofRun));
    done++;
    if (!outcome) return;
    if (outcome.result?.resumeAt) resumeAtOf.set(rateLimit, outcome.result.resumeAt);
    outcomes.set(parent.repository, outcome);
    options.onMetadata?.(parent.repository, outcome, done, queue.length);
  });
  const counts = { archived: 0, unchanged: 0, partial: 0, failed: 0, skipped: 0 };
  for (const { status } of outcomes.values()) counts[status]++;
  return outcomes.size > 0 ? { outcomes, counts } : undefined;
}

async function longestWaitingFirst(parents: Parent[], statuses: StoredStatuses): Promise<Parent[]> {
  const timed = await mapParallel(parents, parallelStatusReads, async (parent) => {
    // The run reports a status that cannot be read.
    const stored = await statuses.metadataOf(parent.key).catch(() => undefined);
    return { parent, attemptMs: lastAttemptMs(stored?.status, Date.now()) };
  });
  return timed.sort((a, b) => a.attemptMs - b.attemptMs).map(({ parent }) => parent);
}

/** Returns an outcome if a run could read nothing now. It would only cost the repository its place in the next sync. */
function skipped(deadlineMs = Infinity, resumeAt: string | undefined): MetadataOutcome | undefined {
  if (resumeAt && Date.parse(resumeAt) > Date.now()) return { status: "skipped", resumeAt };
  return Date.now() >= deadlineMs ? { status: "skipped" } : undefined;
}

/** Runs with a share of the memory and the disk, and if that proves too small, again alone. */
async function syncOne(
  { repository, key }: Parent,
  shares: Shares,
  settings: Settings,
  { store, deadlineMs, isFull, onMetadata, ...access }: SyncMetadataOptions,
): Promise<MetadataOutcome | undefined> {
  const report = reportAbout(repository, access.report);
  const target = resolveTarget(settings, repository, { ...access, report });
  const run = (share?: Share): Promise<MetadataOutcome | undefined> =>
    runMetadata(target, settings, { store, key, deadlineMs, isFull, ...share });
  if (shares.runs === 1) return run();
  const first = await shares.beside(run);
  if (!hasOutgrown(first)) return first;
  return shares.byItself(() => runMetadata(target, settings, { store, key, deadlineMs }));
}

function hasOutgrown(outcome: MetadataOutcome | undefined): boolean {
  if (outcome?.status !== "failed") return false;
  if (!outcome.result) return outcome.error.code === "too-large" || outcome.error.code === "disk-full";
  return outcome.result.gaps.some((gap) => !gap.acknowledged && needsRoom(gap));
}
