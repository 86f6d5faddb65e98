/** The `status` command: reports the health of every repository in the fleet. */
import { runArchive } from "../../archive/archive.ts";
import { archiveKey, ownerPrefix } from "../../archive/log/location.ts";
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import { messageOf } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { dayMs } from "../../base/quantities.ts";
import { count } from "../../base/text.ts";
import { parseRepository } from "../../remote/repository.ts";
import type { Store } from "../../store/store.ts";
import { isSelected, matchesOf } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { type Access, resolveTarget } from "../credentials/target.ts";
import { discover } from "../discovery/discover.ts";
import { type InventoryItem, takeInventory, urlOf } from "../discovery/inventory.ts";
import { hasRefs } from "../discovery/probe.ts";
import { StoredStatuses } from "../discovery/stored-statuses.ts";
import { withoutMoved } from "../identity/missing.ts";
import { type FleetStatus, repositoryStates, type RepositoryStatus } from "../messages/results.ts";
import { findIncidents } from "./incidents.ts";
import { withMetadataHealth } from "./metadata-health.ts";
import { MetadataCheck } from "./metadata-status.ts";
import { withMetadataWarning } from "./metadata-support.ts";
import { ReplicaCheck } from "./replica-status.ts";
import { type Comparison, healthOf, isExpected, missingLfsObjects } from "./repository-health.ts";

export interface StatusOptions extends Access {
  store: Store;
  /** Compares each archive's refs with its source's. Default: true. */
  live?: boolean;
  /**
   * Without `live`, how long ago an archive may last have matched its source. Default: the `staleAfter` setting.
   */
  staleAfterMs?: number;
  /** How far back to look for incidents. Default: seven days. */
  since?: Date;
  /** Leaves out the archives that are under no source spec. */
  isNarrowed?: boolean;
  onProgress?(done: number, total: number): void;
}

/** Says which repositories are current, and why any is not. It writes nothing. */
export async function fleetStatus(settings: Settings, options: StatusOptions): Promise<FleetStatus> {
  const { store, live = true, staleAfterMs = settings.staleAfterMs, onProgress, ...rest } = options;
  const { since = new Date(Date.now() - 7 * dayMs), isNarrowed, ...access } = rest;
  const discoveries = (await discover(settings, access)).map((each) => withMetadataWarning(each, settings));
  const stored = new StoredStatuses(store);
  const inventory = await takeInventory(store, discoveries, staleAfterMs, stored);
  const { items: all, reports } = await withoutMoved(inventory, settings, access);
  const archived = new Set(
    all
      .filter(({ status }) => status?.summary?.snapshot)
      .flatMap(({ key, name }) => [key.toLowerCase(), name.toLowerCase()]),
  );
  const known = all.filter(
    ({ job, status, metadata }) =>
      job || !status?.summary?.forgotten || (metadata?.status?.summary && !metadata.status.summary.forgotten),
  );
  const items = isNarrowed ? known.flatMap((item) => (item.job ? item : underSpecs(item, settings))) : known;

  const replicaCheck = await ReplicaCheck.open(settings, store, { live, staleAfterMs });
  const metadataCheck = new MetadataCheck({ ...settings, staleAfterMs }, store, replicaCheck);
  let done = 0;
  const statuses = await mapParallel(items, 16, async (item): Promise<RepositoryStatus[]> => {
    const comparison =
      live && isExpected(item) ? await compareWithSource(item, settings, store, access) : undefined;
    const replica = await replicaCheck?.statusOf(item.key, item.status);
    const metadata = await metadataCheck.statusOf(item);
    options.signal?.throwIfAborted();
    onProgress?.(++done, items.length);
    // Leave out a wiki that is enabled, but is not known to have been created.
    if (item.job?.optional && !item.isStored && !comparison) return [];
    // Leave out an archive that is not expected, and holds only the record of a failure.
    if (!isExpected(item) && item.status && !item.status.summary && !metadata) return [];
    const { lastAttemptAt, lastMatchAt, lastError, lastVerification, summary } = item.status ?? {};
    const git = healthOf(item, staleAfterMs, comparison);
    return [
      {
        repository: urlOf(item) ?? item.key,
        location: store.at(item.key).location,
        expected: isExpected(item),
        ...withMetadataHealth(git, metadata),
        ...{ lastAttemptAt, lastMatchAt, lastError, lastVerification, summary },
        gaps: gapsOf(summary, missingLfsObjects(item, comparison)),
        unarchivedSubmodules: (summary?.submodules ?? []).filter((url) => !isAmong(archived, url)),
        ...(replica && { replica }),
        ...(metadata && { gitState: git.state, metadata }),
      },
    ];
  });

  const rank = ({ state }: RepositoryStatus): number => repositoryStates.indexOf(state);
  const repositories = statuses.flat().sort((a, b) => rank(a) - rank(b));
  const counts = {
    expected: 0,
    ...Object.fromEntries(repositoryStates.map((state) => [state, 0])),
  } as FleetStatus["counts"];
  for (const { state, expected } of repositories) {
    counts[state]++;
    if (expected) counts.expected++;
  }
  const watched = items.filter(({ listing }) => listing !== "unlisted");
  const { incidents, unreadLogs } = await findIncidents(watched, stored, { ...access, store, since });
  const lostOriginals = ((await replicaCheck?.lostOriginals(stored)) ?? []).filter(
    ({ repository }) => !isNarrowed || isUnderSpecs(repository, settings),
  );
  const replica = replicaCheck?.summary(repositories, lostOriginals);
  const metadata = metadataCheck.summary(repositories);
  const isCovered = counts.expected > 0 && counts.current === counts.expected;
  return {
    ok:
      isCovered &&
      counts.damaged === 0 &&
      !metadata?.counts.damaged &&
      !reports.some(({ error }) => error) &&
      !unreadLogs &&
      replica?.ok !== false &&
      !incidents.some(({ isSerious }) => isSerious),
    time: new Date().toISOString(),
    store: store.location,
    live,
    counts,
    bytes: repositories.reduce(
      (sum, each) => sum + (each.summary?.bytes ?? 0) + (each.metadata?.summary?.bytes ?? 0),
      0,
    ),
    sources: reports,
    repositories,
    since: since.toISOString(),
    incidents,
    ...(unreadLogs && { unreadLogs }),
    ...(replica && { replica }),
    ...(metadata && { metadata }),
  };
}

/** Returns an archive that no listing has, if it is under a source spec. */
function underSpecs(item: InventoryItem, { sources }: Settings): InventoryItem[] {
  const url = urlOf(item);
  if (url === undefined)
    return sources.some(({ address }) => item.name.startsWith(ownerPrefix(address.url))) ? [item] : [];
  const [match] = matchesOf(sources, parseRepository(url));
  if (!match) return [];
  // A repository's wiki is listed only if the kind of forge is known, and is expected all the same.
  const isOwnWiki = match.isWiki && match.path === "" && isSelected(match) && item.listing === "unlisted";
  return [isOwnWiki ? { ...item, listing: "unknown" } : item];
}

function isUnderSpecs(url: string, { sources }: Settings): boolean {
  try {
    return matchesOf(sources, parseRepository(url)).length > 0;
  } catch {
    // The URL is unknown, so it may be one of theirs.
    return true;
  }
}

/** Compares an archive with its source by a dry run. Returns undefined if there is nothing to compare. */
async function compareWithSource(
  item: InventoryItem,
  settings: Settings,
  store: Store,
  access: Access,
): Promise<Comparison | undefined> {
  const url = urlOf(item);
  if (!url || (!item.isStored && !item.job?.optional)) return undefined;
  try {
    // Warnings are dropped, since they would not say which repository they are about.
    const target = resolveTarget(settings, url, { ...access, report: undefined });
    if (!item.isStored) return (await hasRefs(target)) ? { changedRefs: 1 } : undefined;
    const { result } = await runArchive(target.repository, {
      ...target.options,
      store,
      key: item.key,
      identify: async () => item.job?.sighting?.profile,
      dryRun: true,
    });
    const { status, changes, gaps } = result;
    return {
      changedRefs: status === "unchanged" ? 0 : Math.max(changes.length, 1),
      excludedRefs: changes.filter(({ excluded }) => excluded).length,
      missingLfsObjects: gaps.filter(({ kind }) => kind === "lfs").length,
    };
  } catch (error) {
    return { error: messageOf(error) };
  }
}

function gapsOf(summary: ArchiveStatus["summary"], missingLfs: number): string[] {
  const { acknowledgedLfsObjects: absent = 0, skippedLfsObjects = 0, shallowSource } = summary ?? {};
  return [
    ...(missingLfs > 0 ? [`${count(missingLfs, "LFS object")} missing`] : []),
    ...(absent > 0 ? [`${count(absent, "LFS object")} absent, as acknowledged`] : []),
    ...(skippedLfsObjects > 0 ? [`${count(skippedLfsObjects, "LFS object")} left out, as LFS is off`] : []),
    ...(shallowSource ? ["history behind a shallow source"] : []),
  ];
}

function isAmong(keys: Set<string>, url: string): boolean {
  try {
    return keys.has(archiveKey(url).toLowerCase());
  } catch {
    // A submodule's URL can be anything.
    return false;
  }
}
