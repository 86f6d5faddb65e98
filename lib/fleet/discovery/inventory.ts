/** Compares the repositories that the forges list with the archives that the store holds. */
import { archiveKey, ownerPrefix, parentOfMetadata } from "../../archive/log/location.ts";
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { mapParallel } from "../../base/parallel.ts";
import { count } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Job } from "../messages/job.ts";
import type { SourceReport } from "../messages/results.ts";
import { checkFieldsOf } from "../messages/stored.ts";
import type { Discovery } from "./discover.ts";
import { parallelStatusReads, type StoredMetadata, StoredStatuses } from "./stored-statuses.ts";

/** A repository that a forge lists, an archive that the store holds, or both. */
export interface InventoryItem {
  /** The archive's key. */
  key: string;
  /** The key that the repository's URL gives. It differs after a rename, and for a repository under a reused name. */
  name: string;
  /** Present when a source spec selects the repository. */
  job?: Job;
  /**
   * - `listed`: a source spec selects it.
   * - `unknown`: its spec could not be listed, there are no specs, or it `isLost` and no spec selects it. It is then taken as expected.
   * - `gone`: it is under a spec, and the forge no longer lists it.
   * - `unlisted`: it is under no spec, or the filters leave it out.
   */
  listing: "listed" | "unknown" | "gone" | "unlisted";
  status?: ArchiveStatus;
  isStored: boolean;
  /** Its metadata archive, if the store has one. That is never an item of its own. */
  metadata?: StoredMetadata;
  /** Whether its archive is missing from the store, though its metadata archive shows that it had one. */
  isLost?: boolean;
  /** Whether it was current a short while ago, and the forge no longer lists it. */
  hasVanished?: boolean;
  /** Whether its owner's listing lacks it, and its log does not say yet what became of it. */
  isUnexplained?: boolean;
}

export interface Inventory {
  /** In the order of their archive keys. */
  items: InventoryItem[];
  /** The discoveries' reports, in the same order. A spec that has suddenly lost most of its repositories has an error. */
  reports: SourceReport[];
}

export const vanishedWarning =
  "its source no longer lists it: it was deleted or moved, or the token can no longer see it";

/** It takes this many vanished repositories, and more than remain, to fail a source spec. */
const minVanished = 5;

/**
 * Returns an item for each listed repository and each stored archive. It reads every archive's `status.json`,
 * unless `statuses` has it already.
 */
export async function takeInventory(
  store: Store,
  discoveries: Discovery[],
  staleAfterMs: number,
  statuses = new StoredStatuses(store),
): Promise<Inventory> {
  const listed = discoveries.flatMap(({ jobs }) => [...jobs]);
  const keys = await mapParallel(listed, parallelStatusReads, ([, job]) => statuses.archiveFor(job));
  const jobs = new Map<string, Job>();
  listed.forEach(([, job], nth) => {
    if (!jobs.has(keys[nth]!) || !job.optional) jobs.set(keys[nth]!, job);
  });
  const stored = await statuses.allKeys();
  const storedRepositories = Array.from(stored, (key) => parentOfMetadata(key) ?? key);
  const found = await mapParallel(
    [...new Set([...jobs.keys(), ...storedRepositories])].sort(),
    parallelStatusReads,
    async (key): Promise<InventoryItem[]> => {
      const job = jobs.get(key);
      const [status, metadata] = await Promise.all([statuses.read(key), statuses.metadataOf(key)]);
      const isStored = stored.has(key);
      const isAbsent = !isStored || ((!job || metadata !== undefined) && (await statuses.isOnlyName(key)));
      const kept = metadata?.status?.summary;
      const isLost = isAbsent && kept !== undefined && !kept.forgotten;
      if (!job && isAbsent && !isLost) return [];
      const profile = status?.summary?.profile;
      const url = job?.repository ?? profile?.url;
      const listing = job
        ? "listed"
        : profile?.gone
          ? "gone"
          : discoveries.length === 0 || isLost
            ? "unknown"
            : "unlisted";
      return [{ key, name: url ? archiveKey(url) : key, job, listing, status, isStored, metadata, isLost }];
    },
  );
  const items = found.flat();
  // Forges ignore case, and the store does not. So without an id, a name in another case is the same repository.
  const filtered = new Set(discoveries.flatMap((discovery) => [...discovery.filtered]));
  const onForge = new Set([...listed.map(([name]) => name), ...filtered].map((name) => name.toLowerCase()));
  const isOnForge = ({ name, status }: InventoryItem): boolean =>
    filtered.has(name) || (status?.summary?.profile?.id === undefined && onForge.has(name.toLowerCase()));
  const unlisted = items.filter(
    (item) => !item.job && !item.isLost && !item.status?.summary?.profile?.movedTo && !isOnForge(item),
  );
  const bySpec = discoveries.map((discovery) => findMissing(unlisted, discovery, staleAfterMs));
  for (const { missing, vanished, report } of bySpec) {
    for (const item of vanished) item.hasVanished = true;
    for (const item of missing) {
      const { summary } = item.status ?? {};
      if (item.listing !== "unknown" && !summary?.profile?.gone)
        item.listing = report.error ? "unknown" : "gone";
      // An owner that is gone or has lost all its repositories fails its listing with this code.
      if (summary && !summary.profile?.gone && (report.error?.code ?? "not-found") === "not-found")
        item.isUnexplained = true;
    }
  }
  return { items, reports: bySpec.map(({ report }) => report) };
}

/** Returns a repository's URL, if anything tells it. */
export function urlOf({ job, status, metadata }: InventoryItem): string | undefined {
  return job?.repository ?? (status?.repository || metadata?.status?.repository || undefined);
}

/**
 * Returns the unlisted archives under one spec as `missing`, and those of them that recently matched their
 * source as `vanished`. The report gains an error if most have vanished, as when a token loses access to them.
 */
function findMissing(
  unlisted: InventoryItem[],
  { spec, report, startedAt }: Discovery,
  staleAfterMs: number,
): { missing: InventoryItem[]; vanished: InventoryItem[]; report: SourceReport } {
  if (spec.shape === "repository") return { missing: [], vanished: [], report };
  const prefix = ownerPrefix(spec.address.url).toLowerCase();
  const missing = unlisted.filter(({ name }) =>
    `${name.replace(/\.git$/, "")}/`.toLowerCase().startsWith(prefix),
  );
  // A listing that failed says nothing about the repositories that it did not reach.
  if (report.error) return { missing, vanished: [], report };

  const vanished = missing.filter(({ key, status }) => {
    const matchMs = Date.parse(status?.lastMatchAt ?? "");
    // The schedule skips a repository with a mark, so its last match may be `staleAfter` old on the day that it goes.
    const recentMs = Date.now() - staleAfterMs * (checkFieldsOf(status).activityMark === undefined ? 1 : 2);
    // A repository that was created during the listing may have been archived already, and has not vanished.
    return !key.endsWith(".wiki.git") && matchMs > recentMs && matchMs <= startedAt.getTime();
  });
  if (vanished.length < minVanished || vanished.length <= report.repositories)
    return { missing, vanished, report };
  const message =
    `the forge lists ${count(report.repositories, "repository", "repositories")}, and no longer ${vanished.length} that were current a short while ago. ` +
    "Check that the token can still see them. If they were deleted, this clears within twice staleAfter.";
  return { missing, vanished, report: { ...report, error: { code: "not-found", message } } };
}
