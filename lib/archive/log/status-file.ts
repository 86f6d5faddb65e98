/**
 * Reads and writes `status.json`, from which one request tells how an archive is doing. The file is only advice: it
 * has no checksum, and losing it costs some work but no data.
 */
import { setTimeout as sleep } from "node:timers/promises";
import * as v from "valibot";
import { type ErrorCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { parseRepository } from "../../remote/repository.ts";
import type { Store } from "../../store/store.ts";
import { objectFormatSchema, recordedProfile } from "./format.ts";
import { statusKey } from "./keys.ts";
import type { ArchiveName } from "./location.ts";
import { findArchive } from "./names.ts";
import { uncheckedFields } from "./schema-parts.ts";

const time = v.string();
const count = v.pipe(v.number(), v.finite());

const summarySchema = v.object({
  refs: count,
  packs: count,
  /** The size of the live packs with their indexes, and of the stored LFS objects. */
  bytes: count,
  profile: v.optional(recordedProfile),
  ...uncheckedFields({
    /** The log entry that the summary was made from. An earlier release left this field out. */
    entry: v.optional(count),
    snapshot: v.nullable(count),
    /** In a copy: the log entry of that snapshot, if its number is another. */
    snapshotEntry: v.optional(count),
    snapshotAt: v.nullable(time),
    objectFormat: objectFormatSchema,
    /** Does not count those that are acknowledged. */
    missingLfsObjects: count,
    /** Absent when there are none. */
    acknowledgedLfsObjects: v.optional(count),
    skippedLfsObjects: count,
    shallowSource: v.boolean(),
    /** Set once `forget` has expired every snapshot. */
    forgotten: v.optional(v.literal(true)),
    /** The URLs of HEAD's submodules. */
    submodules: v.array(v.string()),
    /** How far an unfinished fetch in steps has come. */
    progress: v.optional(v.object({ steps: count, bytes: count, startedAt: time })),
  }),
});

const statusSchema = v.object({
  repository: v.string(),
  /** What the archive holds. Absent until something is stored. */
  summary: v.optional(summarySchema),
  ...uncheckedFields({
    format: v.literal(1),
    lastAttemptAt: v.optional(time),
    /** When the archive was last seen to match the source's refs. */
    lastMatchAt: v.optional(time),
    /** Cleared by the next success. */
    lastError: v.optional(
      v.object({
        at: time,
        code: v.string() as v.GenericSchema<ErrorCode>,
        message: v.string(),
        retryable: v.boolean(),
      }),
    ),
    lastVerification: v.optional(
      v.object({ at: time, ok: v.boolean(), quick: v.boolean(), entry: count, problems: count }),
    ),
    /** When the present damage was first found. `StatusFile` keeps it, and `damagedSince` reads it. */
    damagedSince: v.optional(time),
    /** Set during a fetch. If a later run finds it, and its `owner` is not running, that fetch was killed or stalled. */
    fetching: v.optional(
      v.object({ since: time, owner: v.optional(v.string()), steps: count, stalls: count }),
    ),
    /**
     * `true` once every pack has been searched for all the LFS pointers that git-lfs accepts. Until then, the names
     * of the packs that have been. An earlier release overlooked some pointers, and left this field out.
     */
    pointersScanned: v.optional(v.union([v.literal(true), v.array(v.string())])),
    /** The packs in which `compact` has looked for deltas, and need not again. */
    deltasSearched: v.optional(v.array(v.string())),
    /** When a prune last looked for objects to drop, and whether snapshots have expired since. */
    reclaimedAt: v.optional(time),
    awaitsReclaim: v.optional(v.literal(true)),
    /** Set if that prune then ran out of time in its sweep. */
    awaitsSweep: v.optional(v.literal(true)),
    /** Set before an archive's first pack is stored, so that a pack without a log is not mistaken for damage. */
    awaitsFirstEntry: v.optional(v.literal(true)),
    /** When a restore began to create this deleted repository again. It is cleared once that is complete. */
    recreatedAt: v.optional(time),
    /**
     * The last log entry up to which the copy at `location` was seen to be complete, and when that was first seen.
     * `isEmpty` means that there was no snapshot to start a copy with.
     */
    replica: v.optional(
      v.object({ location: v.string(), entry: count, at: time, isEmpty: v.optional(v.literal(true)) }),
    ),
    /** What an unfinished verification has already checked. */
    verifying: v.optional(
      v.object({
        since: time,
        packs: v.array(v.string()),
        lfsUpTo: v.string(),
        logUpTo: v.optional(count),
        tipsFrom: v.optional(count),
        stalls: count,
      }),
    ),
  }),
});
/** The contents of `status.json`. lib/fleet adds a field of its own, which updates here keep. */
export type ArchiveStatus = v.InferOutput<typeof statusSchema>;

/** A fetch counts as stuck once `fetching.stalls`, the runs in a row that finished no step, reaches this. */
export const maxFetchStalls = 5;
const maxRaces = 30;

/** Reads an archive's status, given the store's root. Returns undefined if the file is missing or malformed. */
export async function readStatus(store: Store, name: ArchiveName): Promise<ArchiveStatus | undefined> {
  return parseStatus(await store.at(await findArchive(store, name)).read(statusKey));
}

/**
 * Records a failure that happened before or outside a run, such as a secret that could not be read. `url` is the
 * repository's, for an archive that is named by its key.
 */
export async function recordFailure(
  store: Store,
  name: ArchiveName,
  error: unknown,
  url = "",
): Promise<void> {
  const repository = typeof name === "string" ? parseRepository(name).url : "url" in name ? name.url : url;
  await new StatusFile(store.at(await findArchive(store, name))).update((status) => ({
    repository: status.repository || repository,
    ...failure(error, new Date()),
  }));
}

/** Returns the status fields that record a failed attempt. */
export function failure(error: unknown, now: Date): Partial<ArchiveStatus> {
  const { code, message, retryable } = toPackvaultError(error);
  const at = now.toISOString();
  return { lastAttemptAt: at, lastError: { at, code, message, retryable } };
}

/** Returns when an archive was first found damaged since it was last intact, or undefined if it is not damaged. */
export function damagedSince(status: ArchiveStatus | undefined): string | undefined {
  return status?.lastVerification?.ok === false
    ? (status.damagedSince ?? status.lastVerification.at)
    : undefined;
}

/** Returns the last log entry that the copy in the store at `location` is noted to have, or 0. */
export function notedCopyEntry(status: ArchiveStatus | undefined, location: string): number {
  return status?.replica?.location === location ? status.replica.entry : 0;
}

/** Given the stored status, returns the fields to change. It is called again after a lost race. */
export type StatusPatch = (status: ArchiveStatus) => Partial<ArchiveStatus>;

interface VersionedStatus {
  status: ArchiveStatus;
  version: string | undefined;
}

/** One archive's `status.json`. Runs and verifications both write it, so each update is a conditional write. */
export class StatusFile {
  private cached: VersionedStatus | undefined;

  constructor(private readonly store: Store) {}

  /** Returns the status, which is cached until the next update. A missing or malformed file reads as empty. */
  async read(): Promise<ArchiveStatus> {
    return (await this.readVersioned()).status;
  }

  private async readVersioned(): Promise<VersionedStatus> {
    if (this.cached) return this.cached;
    const found = await this.store.readVersioned(statusKey);
    const status = parseStatus(found?.data) ?? { format: 1, repository: "" };
    return (this.cached = { status, version: found?.version });
  }

  /** Merges the fields that `patch` returns into the stored status. Throws `conflict` after too many lost races. */
  async update(patch: StatusPatch): Promise<void> {
    for (let races = 0; races <= maxRaces; races++) {
      // Wait a random while after several lost races, so that the same runs do not collide again.
      if (races > 2) await sleep(Math.random() * 10 * races);
      const { status, version } = await this.readVersioned();
      this.cached = undefined;
      const next = { ...status, ...patch(status) };
      next.damagedSince = damagedSince({ ...next, damagedSince: damagedSince(status) });
      const data = Buffer.from(`${JSON.stringify(next, null, 1)}\n`);
      if (await (version ? this.store.replace(statusKey, data, version) : this.store.create(statusKey, data)))
        return;
    }
    throw new PackvaultError(
      "conflict",
      `other runs kept rewriting ${statusKey}, so this outcome is not recorded`,
      {
        remedy: "Run it again when they have finished.",
        retryable: true,
      },
    );
  }
}

/** Returns undefined for a file that is missing or malformed, which the next run writes afresh. Keeps unknown fields. */
function parseStatus(data: Buffer | undefined): ArchiveStatus | undefined {
  if (!data) return undefined;
  try {
    const status: unknown = JSON.parse(data.toString());
    if (!v.is(statusSchema, status)) return undefined;
    // A summary without `entry` comes from a release that overlooks some LFS pointers. That release keeps fields that
    // it does not know, so `pointersScanned` may no longer be true.
    if (status.pointersScanned === true && status.summary && status.summary.entry === undefined)
      delete status.pointersScanned;
    return status;
  } catch {
    return undefined;
  }
}
