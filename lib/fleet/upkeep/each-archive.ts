/** Runs one operation on every archive under a prefix of the store, as `--all` and `maintain` do. */
import { shownName } from "../../archive/log/metadata-name.ts";
import { type ArchiveStatus, readStatus } from "../../archive/log/status-file.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { Shares } from "../../archive/open/shares.ts";
import { archivesUnder, metadataUnder } from "../../archive/restore/select-archives.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { reportAbout } from "../../base/events.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import { parallelStatusReads } from "../discovery/stored-statuses.ts";
import { type Failure, failureOf } from "../messages/results.ts";

/** One archive, as it was when the store was listed. It can be passed as an `ArchiveName`. */
export interface ListedArchive {
  key: string;
  /** The repository's URL, or the key if no status gives the URL. */
  repository: string;
  status: ArchiveStatus | undefined;
}

export interface EachArchiveOptions extends CommonOptions {
  /** How many archives at once. They share the memory and the scratch disk. Default: 4. */
  jobs?: number;
  /** Keys to work on even if the store lacks them. */
  alsoKeys?: readonly string[];
  /** Archives with a lower rank go first. Default: the order of their keys. */
  rank?(archive: ListedArchive): number;
  /** Called for every archive before any work starts. */
  onListed?(archive: ListedArchive): void;
  /** Called as each archive ends, to show progress. */
  onProgress?(done: number, total: number): void;
}

export interface EachArchiveResult<R> {
  /** What the operation returned, in the order of the keys. */
  results: R[];
  failed: { repository: string; location: string; error: Failure }[];
  /** The archives that the deadline left unfinished or unreached, with no result. */
  skipped: { repository: string; location: string }[];
}

type Operation<R> = (archive: ListedArchive, options: CommonOptions) => Promise<R>;
type Ending<R> = { result: R } | { error: Failure } | "skipped" | "no-archive";

/**
 * Calls `operation` for each archive under `under`, which is an owner's URL or a prefix, metadata archives included. A
 * failure stops no other. A folder with only a name file or the record of a failure is passed over, if the operation
 * throws `not-found` there. Throws `not-found` if that leaves no archive.
 */
export async function eachArchive<R>(
  under: string | undefined,
  options: EachArchiveOptions,
  operation: Operation<R>,
): Promise<EachArchiveResult<R>> {
  const { jobs = 4, alsoKeys = [], rank = () => 0, onListed, onProgress, ...common } = options;
  const { store } = common;
  const keys = await keysUnder(under ?? "", common).catch((error: unknown) => {
    if (!hasCode(error, "not-found") || alsoKeys.length === 0) throw error;
    common.report?.({ kind: "warning", message: error.message });
    return [];
  });
  const archives = await withStatuses(store, [...new Set([...keys, ...alsoKeys])].sort());
  for (const archive of archives) onListed?.(archive);
  const shares = new Shares(Math.min(jobs, archives.length), common.maxScratchBytes);
  const endings = new Map<ListedArchive, Ending<R>>();
  const startedMs = Date.now();
  await mapParallel(
    archives.toSorted((a, b) => rank(a) - rank(b)),
    jobs,
    async (archive) => {
      endings.set(archive, await runOn(archive, { shares, startedMs }, common, operation));
      onProgress?.(endings.size, archives.length);
    },
  );

  const all: EachArchiveResult<R> = { results: [], failed: [], skipped: [] };
  for (const archive of archives) {
    const ending = endings.get(archive)!;
    const located = { repository: archive.repository, location: store.at(archive.key).location };
    if (ending === "no-archive") continue;
    if (ending === "skipped") all.skipped.push(located);
    else if ("error" in ending) all.failed.push({ ...located, ...ending });
    else all.results.push(ending.result);
  }
  if (all.results.length + all.failed.length + all.skipped.length > 0) return all;
  throw new PackvaultError("not-found", `nothing is archived under ${printable(under ?? store.location)}`, {
    remedy: "packvault status says why.",
  });
}

async function keysUnder(under: string, options: CommonOptions): Promise<string[]> {
  const selection = await archivesUnder(under, options);
  return [...selection.keys, ...selection.names, ...(await metadataUnder(selection, options))];
}

/** Reads each archive's status. One that cannot be read counts as absent, and the work on that archive will say why. */
export function withStatuses(store: Store, keys: readonly string[]): Promise<ListedArchive[]> {
  return mapParallel(keys, parallelStatusReads, async (key) => {
    const status = await readStatus(store, { key }).catch(() => undefined);
    return { key, repository: status?.repository || key, status };
  });
}

/** Whether work that begins now has less than half of a run's time. Its lack of progress then shows no fault. */
export function isPastHalfTime(startedMs: number, deadlineMs = Infinity): boolean {
  return Date.now() > (startedMs + deadlineMs) / 2;
}

/** Runs the operation with a share of the memory and disk, and if that proves too small, again with all. */
async function runOn<R>(
  archive: ListedArchive,
  { shares, startedMs }: { shares: Shares; startedMs: number },
  options: CommonOptions,
  operation: Operation<R>,
): Promise<Ending<R>> {
  const hadLittleTime = isPastHalfTime(startedMs, options.deadlineMs);
  const isLate = (): boolean => Date.now() >= (options.deadlineMs ?? Infinity);
  const report = reportAbout(shownName({ ...archive, location: archive.key }), options.report);
  const run = async (share = {}): Promise<Ending<R>> =>
    isLate() ? "skipped" : { result: await operation(archive, { ...options, report, ...share }) };
  try {
    if (shares.runs === 1) return await run();
    return await shares.beside(run).catch((error: unknown) => {
      if (!hasCode(error, "too-large", "no-progress", "disk-full")) throw error;
      return shares.byItself(run);
    });
  } catch (error) {
    options.signal?.throwIfAborted();
    if (hasCode(error, "not-found") && !archive.status?.summary) return "no-archive";
    const isCutShort = hasCode(error, "no-progress") ? hadLittleTime : hasCode(error, "aborted") && isLate();
    return isCutShort ? "skipped" : { error: failureOf(error) };
  }
}
