/** Finds the fleet's recent rewrites, deletions and vanished repositories, each with the command that undoes it. */
import { damaged } from "../../archive/log/document.ts";
import { archiveKey, parentOfWiki, wikiKeyOf } from "../../archive/log/location.ts";
import { nameBeforeDeletion } from "../../archive/log/profile.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { type RecentChanges, recentChanges } from "../../archive/recent-changes.ts";
import { isUnfinishedCopy } from "../../archive/restore/recreation.ts";
import { hasCode } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { dayMs } from "../../base/quantities.ts";
import { printable, shellQuoted } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { InventoryItem } from "../discovery/inventory.ts";
import type { StoredStatuses } from "../discovery/stored-statuses.ts";
import { isWikiUrl } from "../forges/forge.ts";
import { failureOf, type FleetStatus } from "../messages/results.ts";
import { rolledBackOf } from "../messages/stored.ts";
import type { Incident } from "../messages/timeline.ts";
import { type OpenLoss, openLosses } from "./open-losses.ts";
import { parallelLogs, profileEvents } from "./timeline.ts";

type Options = CommonOptions & { since: Date };
type End = Pick<Incident, "kind" | "time">;

/** Deleting one repository is routine. It takes this many to make the fleet unhealthy. */
const manyVanished = 2;
/** With more refs than this, the command restores every ref of the snapshot. */
const maxNamedRefs = 10;

/**
 * Returns the incidents since `options.since`, newest first, and the logs that may hide one. It reads the logs that have
 * changed since then.
 */
export async function findIncidents(
  items: InventoryItem[],
  statuses: StoredStatuses,
  options: Options,
): Promise<Pick<FleetStatus, "incidents" | "unreadLogs">> {
  const finder = new IncidentFinder(statuses, options);
  const changed = items.filter((item) => mayHaveIncidents(item, options.since));
  const unreadLogs: NonNullable<FleetStatus["unreadLogs"]> = [];
  const found = await mapParallel(changed, parallelLogs, async (item) => {
    const { location } = options.store.at(item.key);
    try {
      const own = await finder.read(item.key);
      if (own.damage) unreadLogs.push({ location, error: failureOf(damaged(own.damage)) });
      return await finder.of(item, own);
    } catch (error) {
      options.signal?.throwIfAborted();
      // A prefix with only the record of a failure has no log.
      if (!hasCode(error, "not-found")) unreadLogs.push({ location, error: failureOf(error) });
      return [];
    }
  });
  const incidents = found.flat().sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
  const vanished = incidents.filter(({ kind, repository }) => kind === "vanished" && !isWikiUrl(repository));
  if (vanished.length >= manyVanished) for (const incident of vanished) incident.isSerious = true;
  return { incidents, ...(unreadLogs.length > 0 && { unreadLogs }) };
}

function mayHaveIncidents({ status, isStored, listing }: InventoryItem, since: Date): boolean {
  if (!status?.summary) return isStored && !status;
  const { summary, lastMatchAt, lastError, fetching } = status;
  const times = [summary.snapshotAt, summary.profile?.time, listing === "gone" ? lastMatchAt : undefined];
  // A run that failed or was killed may have committed more than the summary shows.
  return Boolean(lastError || fetching) || times.some((time) => new Date(time ?? 0) >= since);
}

class IncidentFinder {
  constructor(
    private readonly statuses: StoredStatuses,
    private readonly options: Options,
  ) {}

  /** Returns the open incidents of one archive, given its `own` recent changes. */
  async of(item: InventoryItem, own: RecentChanges): Promise<Incident[]> {
    const { profile, repository } = own.state;
    if (profile?.movedTo) return [];
    const url = (profile && nameBeforeDeletion(profile)) ?? repository;
    const losses = openLosses(own, rolledBackOf(item.status));
    const end = endOf(item, own, this.options.since);
    if (!end && !profile?.gone) return losses.map((loss) => this.describeLoss(loss, own, url, url));

    const besideUrl = besideUrlOf(url);
    const successor = await this.successorAt(url, item.key);
    for (const [at, copy] of [
      [url, successor],
      [besideUrl, await this.successorAt(besideUrl, item.key)],
    ] as const) {
      if (!copy || !sharesTips(own, copy)) continue;
      // It is back, but perhaps as an attacker left it.
      const isCopied = ({ changes }: OpenLoss): boolean =>
        changes.some(({ ref, new: id }) => (copy.state.refs.get(ref)?.id ?? null) === id);
      return losses.filter(isCopied).map((loss) => this.describeLoss(loss, own, own.location, at));
    }
    return end ? this.describeEnd(end, item, own, losses, url, successor !== undefined) : [];
  }

  /** Returns the incident for a repository that has gone from `url`, and those for its earlier losses. */
  private async describeEnd(
    end: End,
    item: InventoryItem,
    own: RecentChanges,
    losses: OpenLoss[],
    url: string,
    isNameTaken: boolean,
  ): Promise<Incident[]> {
    // What was done to it just before it went belongs to the same attack, and one restore undoes all of that.
    const startMs = attackStartMs(end.time, losses, own, await this.wikiGoneAt(item.key));
    const isPart = ({ time }: OpenLoss): boolean => Date.parse(time) >= startMs;
    const at = ["--at", new Date(startMs - 1).toISOString()];
    const parent = isWikiUrl(url) ? await this.fateOfParent(url, own, item) : undefined;
    if (parent === "gone") return [];
    // A repository that has taken the name is left alone, so this one comes back beside it.
    const isBeside = parent ? parent === "replaced" : isNameTaken;
    const besideUrl = besideUrlOf(url);
    const undo = isBeside
      ? this.command(own.location, "--push", besideUrl, ...at)
      : parent
        ? this.command(url, "--push", url, ...at)
        : this.command("--all", url, "--push", url.replace(/\/[^/]*\/?$/, ""), ...at);
    const isSerious = losses.some((loss) => loss.isSerious && isPart(loss));
    return [
      { ...end, repository: url, location: own.location, refs: [], pushers: [], isSerious, undo },
      ...losses
        .filter((loss) => !isPart(loss))
        .map((loss) => this.describeLoss(loss, own, own.location, isBeside ? besideUrl : url)),
    ];
  }

  read(key: string): Promise<RecentChanges> {
    return recentChanges(key, { ...this.options, report: undefined });
  }

  /** Returns the archive of another repository that has the name `url`, unless it is a restore that is unfinished. */
  private async successorAt(url: string, key: string): Promise<RecentChanges | undefined> {
    const holder = await this.statuses.holderOf(archiveKey(url));
    if (holder === key || !(await this.statuses.read(holder))?.summary) return undefined;
    return (await isUnfinishedCopy(this.options.store, key, holder)) ? undefined : this.read(holder);
  }

  private async wikiGoneAt(key: string): Promise<string | undefined> {
    const profile = (await this.statuses.read(wikiKeyOf(key)))?.summary?.profile;
    return profile?.gone && profile.time;
  }

  /** Says what became of a vanished wiki's repository. If that is `gone`, its own command brings the wiki back too. */
  private async fateOfParent(
    url: string,
    { state }: RecentChanges,
    item: InventoryItem,
  ): Promise<"there" | "gone" | "replaced"> {
    const ownKey = parentOfWiki(item.key) ?? item.key;
    const name = url.replace(/\.wiki(\.git)?$/, ".git");
    const holder = await this.statuses.holderOf(archiveKey(name));
    const { profile } = (await this.statuses.read(holder))?.summary ?? {};
    const isOwn =
      state.profile?.id === undefined ? holder === ownKey : state.profile.id === `${profile?.id}.wiki`;
    if (isOwn) return profile?.gone || !state.profile?.gone ? "gone" : "there";
    const successor = await this.successorAt(name, ownKey);
    if (!successor) return "gone";
    const parent = (await this.statuses.read(ownKey))?.summary && (await this.read(ownKey));
    return parent && sharesTips(parent, successor) ? "there" : "replaced";
  }

  /** `archive` names the archive on a command line, and `url` is where its repository is. */
  private describeLoss(loss: OpenLoss, { location }: RecentChanges, archive: string, url: string): Incident {
    const { time, changes, pushers, isSerious, before } = loss;
    const refs = changes.map(({ ref }) => ref);
    const isRewrite = changes.some(({ kind }) => kind === "forced");
    const canName = refs.length <= maxNamedRefs && refs.every((ref) => printable(ref) === ref);
    const flags = [
      ...(canName ? refs.flatMap((ref) => ["--ref", ref]) : []),
      ...(isRewrite ? ["--force"] : []),
    ];
    const undo =
      before === undefined ? undefined : this.command(archive, "--push", url, "--at", `${before}`, ...flags);
    return {
      kind: isRewrite ? "rewrite" : "deletion",
      time,
      repository: url,
      location,
      refs,
      pushers,
      isSerious,
      undo,
    };
  }

  private command(...args: string[]): string {
    return ["packvault restore", ...[...args, "--store", this.options.store.location].map(shellQuoted)].join(
      " ",
    );
  }
}

/** Returns the URL at which a repository is restored when another one has taken its name. */
function besideUrlOf(url: string): string {
  return url.replace(/(\.wiki)?(\.git)?$/, "-restored$1.git");
}

/** Returns how and when a repository ended, if that was recently. */
function endOf({ listing, status }: InventoryItem, own: RecentChanges, since: Date): End | undefined {
  const { profile } = own.state;
  const kind = profile?.gone
    ? "vanished"
    : profile && nameBeforeDeletion(profile)
      ? "scheduled-deletion"
      : undefined;
  const recorded = kind && profileEvents(own).find(({ marks }) => marks.includes(kind));
  if (recorded) return { kind, time: recorded.time };
  if (listing !== "gone" || profile?.gone) return undefined;
  // No run has recorded it yet, so it went after the last one that found it.
  const time = status?.lastAttemptAt && new Date(Date.parse(status.lastAttemptAt) + 1);
  return time && new Date(status.lastMatchAt ?? 0) >= since
    ? { kind: "vanished", time: time.toISOString() }
    : undefined;
}

/** Returns when a repository ended, or in the day before that the first serious loss, change of visibility or loss of its wiki. */
function attackStartMs(end: string, losses: OpenLoss[], own: RecentChanges, wikiGoneAt = end): number {
  const exposures = profileEvents(own).filter(
    (event) => event.kind === "settings" && event.settings.some(({ name }) => name === "visibility"),
  );
  const times = [...losses.filter(({ isSerious }) => isSerious), ...exposures, { time: wikiGoneAt }].map(
    ({ time }) => Date.parse(time),
  );
  return Math.min(Date.parse(end), ...times.filter((ms) => ms > Date.parse(end) - dayMs));
}

/** Whether two repositories have had a tip in common, as a deleted one and its restored copy have. */
function sharesTips(deleted: RecentChanges, successor: RecentChanges): boolean {
  const tipsOf = ({ state, snapshots }: RecentChanges): Oid[] => [
    ...Array.from(state.refs.values(), ({ id }) => id),
    ...snapshots.flatMap(({ changes }) => changes.flatMap(({ old }) => old ?? [])),
  ];
  const tips = new Set(tipsOf(deleted));
  return tips.size === 0 || tipsOf(successor).some((id) => tips.has(id));
}
