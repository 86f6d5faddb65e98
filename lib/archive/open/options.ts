/** The options of every operation on an archive. They are part of the library's public interface. */
import { PackvaultError } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import type { Limits } from "../../base/limits.ts";
import type { Push } from "../../git/push.ts";
import type { Listing, RemoteOptions } from "../../remote/remote.ts";
import type { Store } from "../../store/store.ts";
import type { Profile } from "../log/format.ts";
import type { State } from "../log/state.ts";

/** What every operation on an archive takes. */
export interface CommonOptions {
  /** The root of the store, as `openStore` returns it. */
  store: Store;
  limits?: Partial<Limits>;
  /** Where scratch files go. Default: the system's temporary directory. */
  scratchDir?: string;
  /** The scratch disk that the run may fill. Default: what is free. */
  maxScratchBytes?: number;
  /** The memory that the run may plan on. Default: what the process can have. */
  maxMemoryBytes?: number;
  /** When to stop and save progress, in milliseconds since the epoch. */
  deadlineMs?: number;
  /** How long a retired or orphaned file is kept. It must outlast any run. Default: one day. */
  graceMs?: number;
  report?: Report;
  signal?: AbortSignal;
  /** The clock for recorded times. */
  now?: () => Date;
}

/**
 * Throws a `usage` error if the store is missing or a number is invalid. Callers in plain JavaScript have no type
 * checker, and a NaN would act as a grace period of zero.
 */
export function assertCommonOptions(options: CommonOptions | undefined): void {
  if (typeof options?.store?.read !== "function")
    throw new PackvaultError("usage", "the options hold no store", {
      remedy: "Pass the result of openStore.",
    });
  const { graceMs, deadlineMs, maxScratchBytes, maxMemoryBytes, limits } = options;
  for (const [name, value] of Object.entries({
    graceMs,
    deadlineMs,
    maxScratchBytes,
    maxMemoryBytes,
    ...limits,
  })) {
    if (value === undefined || (typeof value === "number" && value >= 0)) continue;
    throw new PackvaultError("usage", `${name} cannot be ${String(value)}`, {
      remedy: "Give a number of 0 or more, or leave it out.",
    });
  }
}

/** How to reach a source. */
export type SourceOptions = Omit<RemoteOptions, "scratchDir" | "limits" | "report" | "signal">;

/** What goes into an archive. Names and meanings are those of `git fetch-pack`. */
export interface FetchOptions {
  /** Default: every advertised ref. `tag <name>` may be one string or two. */
  refspecs?: readonly string[];
  /** Every advertised ref, as well as any `refspecs`. */
  all?: boolean;
  depth?: number;
  deepenRelative?: boolean;
  shallowSince?: Date;
  shallowExclude?: readonly string[];
  thin?: boolean;
  includeTag?: boolean;
  strict?: boolean;
  /** Whether to download LFS objects. Default: true. */
  lfs?: boolean;
  /** The largest pack to fetch at once. A larger fetch is split into steps. */
  maxPackBytes?: number;
}

export interface ArchiveOptions extends CommonOptions, SourceOptions, FetchOptions {
  /** Lists the source and reports what would change. Nothing is fetched or written. */
  dryRun?: boolean;
  /** False for a role that may not delete: the run then leaves all cleaning up to `sweep`. */
  mayDelete?: boolean;
  /** Records a failure in `status.json` even when the repository has no archive yet. */
  expected?: boolean;
  /** Called after each listing of the source with the selected refs, by their names on the source. */
  onSelected?: (refs: { ref: string; id: string }[]) => void;
}

/**
 * What the fleet's jobs add to the options of `archive`. The library does not export these.
 * @internal
 */
export interface RunOptions extends ArchiveOptions {
  /** The pushes that webhooks reported, in the order of their arrival. Each gets a snapshot, unless it has one. */
  pushes?: readonly Push[];
  /** Reads the forge's push history, oldest first. It is called when `pushes` do not explain how the refs changed. */
  pushHistory?: (since: Date, signal?: AbortSignal) => Promise<Push[]>;
  /**
   * Does only what one pack of `maxPackBytes` and the deadline allow. The run takes no steps and counts no stall: it
   * ends as `partial`, and leaves the rest to a run without this option. Only small packs are compacted.
   */
  isBrief?: boolean;
  /** The limits on memory and disk are a share, and a run that fails as `too-large` is followed by one with all. */
  hasShare?: boolean;
  /** Compacts if that is due, even if the run stores no pack. */
  compacts?: boolean;
  /** The archive to use, in place of the one that has the source's name. */
  key?: string;
  /**
   * Returns the forge's profile of the source, once that has been listed, or undefined if it gives none. It throws
   * `OtherArchive` if the source belongs in another archive than the open one.
   */
  identify?: (archive: { key: string; state: State }, listing: Listing) => Promise<Profile | undefined>;
}

/**
 * Makes a run start again in the archive at `key`.
 * @internal
 */
export class OtherArchive extends PackvaultError {
  constructor(readonly key: string) {
    super("usage", "the repository kept changing its name", { remedy: "Run it again.", retryable: true });
  }
}

export interface RestoreOptions extends CommonOptions {
  /** A snapshot number, or a time: the last snapshot at or before it. Default: the latest. */
  at?: number | Date;
  /** Writes one bundle file instead of a bare repository. */
  bundle?: boolean;
  /** Whether to restore LFS objects. Default: true. */
  lfs?: boolean;
}

export interface LogOptions extends CommonOptions {
  /** Only snapshots that changed a matching ref: a full name, a short name or a glob. */
  ref?: string;
  /** At most this many snapshots, newest first. */
  limit?: number;
  /** Only snapshots from this time on. */
  since?: Date;
}

export interface VerifyOptions extends CommonOptions {
  /** Checks presence and sizes only. */
  quick?: boolean;
}

export interface RepairOptions extends CommonOptions, SourceOptions {}

export interface SweepOptions extends CommonOptions {
  dryRun?: boolean;
}

/** A snapshot stays if any rule keeps it, and the latest always stays. With no rule, all stay. A count may be Infinity. */
export interface Retention {
  keepLast?: number;
  keepWithinMs?: number;
  /** These keep the last snapshot of each of so many periods that have one. Periods are in UTC, and weeks start on Monday. */
  keepDaily?: number;
  keepWeekly?: number;
  keepMonthly?: number;
  keepYearly?: number;
}

export interface PruneOptions extends SweepOptions, Retention {}
