/** Finds the fleet's recent rewrites, deletions and vanished repositories, each with the command that undoes it. */
import { type RecentChanges, recentChanges } from "../../archive/recent-changes.ts";
import { archiveKey } from "../../archive/log/location.ts";
import { nameBeforeDeletion } from "../../archive/log/profile.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { messageOf } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable, shellQuoted } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { InventoryItem } from "../discovery/inventory.ts";
import type { StoredStatuses } from "../discovery/stored-statuses.ts";
import { isWikiUrl } from "../forges/forge.ts";
import type { Incident } from "../messages/timeline.ts";
import { type OpenLoss, openLosses } from "./open-losses.ts";
import { parallelLogs, profileEvents } from "./timeline.ts";

type Options = CommonOptions & { since: Date };

/** Deleting one repository is routine. It takes this many to make the fleet unhealthy. */
const manyVanished = 2;
/** With more refs than this, the command restores every ref of the snapshot. */
const maxNamedRefs = 10;

/** Returns the incidents since `options.since`, newest first. It reads the logs that have changed since then. */
export async function findIncidents(
  items: InventoryItem[],
  statuses: StoredStatuses,
  options: Options,
): Promise<Incident[]> {
  const listed = new Set(items.flatMap(({ job, name }) => (job?.sighting && !job.optional ? name : [])));
  const found = await mapParallel(
    items.filter((item) => mayHaveIncidents(item, options.since)),
    parallelLogs,
    (item) =>
      incidentsOf(item, listed, statuses, options).catch((error: unknown) => {
        options.signal?.throwIfAborted();
        const message = `${item.status?.repository ?? item.key}: its recent changes are unknown: ${messageOf(error)}`;
        options.report?.({ kind: "warning", message: printable(message) });
        return [];
      }),
  );
  const incidents = found.flat().sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
  const vanished = incidents.filter(({ kind, repository }) => kind === "vanished" && !isWikiUrl(repository));
  if (vanished.length >= manyVanished) for (const incident of vanished) incident.isSerious = true;
  // A repository's command brings its wiki back too.
  const isWith = (wiki: Incident): boolean =>
    vanished.some(
      ({ repository }) =>
        archiveKey(repository) === archiveKey(wiki.repository).replace(/\.wiki\.git$/, ".git"),
    );
  return incidents.filter(
    (each) => !(each.kind === "vanished" && isWikiUrl(each.repository) && isWith(each)),
  );
}

function mayHaveIncidents({ status, isStored, listing }: InventoryItem, since: Date): boolean {
  if (!status?.summary) return isStored && !status;
  const { summary, lastMatchAt, lastError, fetching } = status;
  const times = [summary.snapshotAt, summary.profile?.time, listing === "gone" ? lastMatchAt : undefined];
  // A run that failed or was killed may have committed more than the summary shows.
  return Boolean(lastError || fetching) || times.some((time) => new Date(time ?? 0) >= since);
}

async function incidentsOf(
  item: InventoryItem,
  listed: ReadonlySet<string>,
  statuses: StoredStatuses,
  options: Options,
): Promise<Incident[]> {
  const read = (key: string): Promise<RecentChanges> => recentChanges(key, { ...options, report: undefined });
  const own = await read(item.key);
  const { profile, repository } = own.state;
  if (profile?.movedTo) return [];
  const formerName = profile && nameBeforeDeletion(profile);
  const url = formerName ?? repository;
  const holder = await statuses.holderOf(archiveKey(url));
  const hasSuccessor = holder !== item.key && (await statuses.read(holder))?.summary;
  if (hasSuccessor && wasRestoredAs(own, await read(holder))) return [];

  const store = ["--store", options.store.location];
  const common = { repository: url, location: own.location };
  const incidents = openLosses(own).map((loss) => ({
    ...common,
    ...describeLoss(loss, holder === item.key ? url : own.location, url, store),
  }));
  const end = endOf(item, own, options.since);
  if (!end) return incidents;
  // A repository that has taken the name is left alone, so this one comes back beside it.
  const isNameTaken = Boolean(hasSuccessor) || listed.has(archiveKey(url));
  const undo = isNameTaken
    ? command(
        "restore",
        own.location,
        "--push",
        url.replace(/(\.wiki)?(\.git)?$/, "-restored$1.git"),
        ...store,
      )
    : isWikiUrl(url)
      ? command("restore", url, "--push", url, ...store)
      : command("restore", "--all", url, "--push", url.replace(/\/[^/]*\/?$/, ""), ...store);
  return [{ ...common, ...end, refs: [], pushers: [], isSerious: false, undo }, ...incidents];
}

/** Returns how and when a repository ended, if that was recently. */
function endOf(
  { listing, status }: InventoryItem,
  own: RecentChanges,
  since: Date,
): Pick<Incident, "kind" | "time"> | undefined {
  const { profile } = own.state;
  const kind = profile?.gone
    ? "vanished"
    : profile && nameBeforeDeletion(profile)
      ? "scheduled-deletion"
      : undefined;
  const recorded = kind && profileEvents(own).find(({ marks }) => marks.includes(kind));
  if (recorded) return { kind, time: recorded.time };
  const time = status?.lastMatchAt;
  return listing === "gone" && !profile?.gone && time && new Date(time) >= since
    ? { kind: "vanished", time }
    : undefined;
}

/** Whether the repository that took a deleted one's name has had one of its tips, as it has after a restore. */
function wasRestoredAs(deleted: RecentChanges, successor: RecentChanges): boolean {
  const tipsOf = ({ state, snapshots }: RecentChanges): Oid[] => [
    ...Array.from(state.refs.values(), ({ id }) => id),
    ...snapshots.flatMap(({ changes }) => changes.flatMap(({ old }) => old ?? [])),
  ];
  const tips = new Set(tipsOf(deleted));
  return tips.size === 0 || tipsOf(successor).some((id) => tips.has(id));
}

/** `archive` names the archive on a command line, and `url` is where its repository is. */
function describeLoss(
  { time, changes, pushers, isSerious, before }: OpenLoss,
  archive: string,
  url: string,
  store: string[],
): Omit<Incident, "repository" | "location"> {
  const refs = changes.map(({ ref }) => ref);
  const isRewrite = changes.some(({ kind }) => kind === "forced");
  const canName = refs.length <= maxNamedRefs && refs.every((ref) => printable(ref) === ref);
  const flags = [
    ...(canName ? refs.flatMap((ref) => ["--ref", ref]) : []),
    ...(isRewrite ? ["--force"] : []),
    ...store,
  ];
  const undo =
    before === undefined
      ? undefined
      : command("restore", archive, "--push", url, "--at", `${before}`, ...flags);
  return { kind: isRewrite ? "rewrite" : "deletion", time, refs, pushers, isSerious, undo };
}

function command(...args: string[]): string {
  return ["packvault", ...args.map(shellQuoted)].join(" ");
}
