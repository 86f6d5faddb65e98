/** Works out which repositories an owner had at a given time, and under which names. */
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { groupBy } from "../../base/groups.ts";
import { mapParallel } from "../../base/parallel.ts";
import { secondMs } from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import type { ObjectFormat } from "../../git/object-id.ts";
import type { Store } from "../../store/store.ts";
import { latestSnapshotNumber } from "../log/copied.ts";
import { ignoreDamage } from "../log/document.ts";
import type { RecordedProfile } from "../log/format.ts";
import { archiveKey, hostFolderOf, parentOfWiki, wikiKeyOf } from "../log/location.ts";
import { hasExpiredAny, isForgotten } from "../log/expiry.ts";
import { requireEntry } from "../log/log.ts";
import { holderAt } from "../log/names.ts";
import { isSameRepository, nameBeforeDeletion, withIdSuffix } from "../log/profile.ts";
import { type OpenArchive, withOpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { LeftOut, RestoreAllResult } from "../open/results.ts";
import { openSnapshot } from "../snapshots/open-snapshot.ts";
import { profileAt } from "../snapshots/profiles.ts";
import { isUnfinishedCopy } from "./recreation.ts";
import { archivesUnder, type OwnersArchives } from "./select-archives.ts";

/** A repository or a wiki to restore. */
export interface Member {
  /** Its archive's key. */
  key: string;
  location: string;
  /** Its name at the time, in the form of a key. No two members have the same. */
  name: string;
  profile: RecordedProfile;
  objectFormat: ObjectFormat;
  /** The number of its snapshot at the time. Absent if it has none, which its restore reports. */
  snapshot?: number;
  /** Whether its forge has since been seen to lack it. */
  hasGone?: boolean;
  /** Whether it has never had a ref. */
  isEmpty: boolean;
  /** For a wiki: its repository, if that is a member too. */
  parent?: Member;
  /** Another repository has its name, or continues its history. If the name is taken, `name` has a suffix. */
  isSuperseded?: boolean;
}

export interface Fleet
  extends Pick<OwnersArchives, "folder" | "strayMetadata">, Pick<RestoreAllResult, "failed"> {
  members: Member[];
  leftOut: LeftOut[];
}

/**
 * Returns the repositories under an owner's URL or a prefix at the time `options.at`. Without a time it returns all that
 * the store holds, deleted ones too, under their last names. Throws `not-found` if a time leaves none.
 */
export async function fleetAt(under: string, options: RestoreOptions): Promise<Fleet> {
  const { store, at, signal } = options;
  if (typeof at === "number") {
    throw new PackvaultError("usage", "a snapshot's number belongs to one archive", {
      remedy: "Give a time instead.",
    });
  }
  const selection = await archivesUnder(under, options);
  const { keys, names, folder, strayMetadata } = selection;
  if (keys.length === 0 && strayMetadata[0]) {
    throw new PackvaultError("not-found", `${printable(under || store.location)} holds only metadata`, {
      remedy: `Restore it without --all, from ${printable(store.at(strayMetadata[0]).location)}.`,
    });
  }
  const [leftOut, failed]: [LeftOut[], Fleet["failed"]] = [[], []];
  const read = await mapParallel(keys, 16, async (key): Promise<Member[]> => {
    try {
      const found = await withOpenArchive({ key }, { ...options, report: undefined }, (archive) =>
        memberOf(archive, at),
      );
      if ("name" in found) return [found];
      leftOut.push(found);
    } catch (error) {
      if (signal?.aborted) throw error;
      const { code, message } = toPackvaultError(error);
      failed.push({ location: store.at(key).location, error: { code, message } });
    }
    return [];
  });

  const all = withUniqueNames(
    read.flat(),
    selection,
    at,
    at ? new Set() : await unfinishedCopies(selection, store),
  );
  const isInside = ({ name }: Member): boolean =>
    folder === undefined
      ? names.includes(name.replace(/@[^/]*?(?=(\.wiki)?\.git$)/, ""))
      : name.toLowerCase().startsWith(folder && `${folder.toLowerCase()}/`);
  // A repository answers to its other names. So does an owner that was renamed, unless the time says otherwise.
  const members =
    (at === undefined || folder === undefined) && !all.some(isInside) ? all : all.filter(isInside);
  const kept = new Set(members);
  for (const { profile, location } of all.filter((member) => !kept.has(member)))
    leftOut.push({
      repository: profile.url,
      location,
      reason: `it ${at ? "had" : "has"} another ${folder ? "owner" : "name"} ${at ? "then" : "now"}`,
    });
  if (members.length + failed.length === 0) {
    throw new PackvaultError(
      "not-found",
      at
        ? `none of these repositories had a snapshot, and existed, at ${at.toISOString()}`
        : "all of these repositories were forgotten",
      {
        remedy: "packvault log --all shows when they were archived, and when any vanished.",
      },
    );
  }
  return {
    members,
    folder,
    strayMetadata,
    leftOut: leftOut.sort((a, b) => a.repository.localeCompare(b.repository)),
    failed,
  };
}

/** Returns an archive's repository as it was at `at`, or why it has no part in the restore. */
async function memberOf(archive: OpenArchive, at: Date | undefined): Promise<Member | LeftOut> {
  // The restore reports a lost end of the log, or a file that it may not read.
  await archive.loadWhatIsThere(() => 0);
  const { key, located } = archive;
  if (isForgotten(archive.state)) return { ...located, reason: "it was forgotten" };
  const snapshot = at && (await snapshotAt(archive, at));
  if (at && !snapshot) return { ...located, reason: "it was first archived later" };
  const recorded = await profileAt(archive, snapshot, at);
  const formerName = nameBeforeDeletion(recorded);
  if (at && (recorded.gone || formerName)) {
    const fate = recorded.movedTo
      ? `was renamed to ${recorded.movedTo}`
      : `had been deleted, or hidden from the token, by ${recorded.time}. Its archive is ${located.location}`;
    return { repository: recorded.url, location: located.location, reason: `it ${fate}` };
  }
  const profile = formerName ? { ...recorded, url: formerName, gone: true as const } : recorded;
  const name = archive.state.profile ? nameIn(key, profile.url) : key;
  return {
    key,
    location: located.location,
    name,
    profile,
    objectFormat: archive.format,
    isEmpty: archive.state.packs.length === 0,
    hasGone: archive.state.profile?.gone,
    snapshot: snapshot ?? latestSnapshotNumber(archive.state),
    isSuperseded: Boolean(profile.movedTo),
  };
}

/** Returns the number of the snapshot at a time, or undefined if the repository was made and archived later. */
async function snapshotAt(archive: OpenArchive, at: Date): Promise<number | undefined> {
  const { store, state } = archive;
  try {
    return (await openSnapshot(archive, at)).number;
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
    const first = await requireEntry(store, 1).catch(ignoreDamage);
    // An archive that was begun by then has lost that snapshot to a prune, or had not finished it.
    if (first ? new Date(first.entry.time) <= at : hasExpiredAny(state)) throw error;
    // A forge gives whole seconds, and a wiki has the time of its repository.
    const { createdAt = "", id = "" } = state.profile ?? {};
    if (id.endsWith(".wiki") || !(Date.parse(createdAt) + secondMs <= at.getTime())) return undefined;
    throw new PackvaultError(
      "not-found",
      `${printable(state.repository)} existed then, and was first archived later`,
      {
        remedy: `Restore it by itself, with --at ${first?.entry.time ?? "a later time"} or later.`,
      },
    );
  }
}

/** Returns a URL's key. If a folder of the store was opened as the store, the name starts there as `key` does. */
function nameIn(key: string, url: string): string {
  const [name, own] = [archiveKey(url).split("/"), key.split("/")];
  return (name[0] === own[0] ? name : name.slice(-own.length)).join("/");
}

/** Returns the keys of the archives that hold only what an unfinished restore of a deleted repository has pushed. */
async function unfinishedCopies({ holders }: OwnersArchives, store: Store): Promise<Set<string>> {
  const found = await mapParallel([...holders.values()], 16, async (all) => {
    const [deleted, successor] = all.slice(-2).map(({ archive }) => archive);
    return successor && (await isUnfinishedCopy(store, deleted!, successor)) ? [successor] : [];
  });
  return new Set(found.flat());
}

/** Gives a name that several have had to the last of them, and names each wiki after its own repository. */
function withUniqueNames(
  members: Member[],
  { holders }: OwnersArchives,
  at: Date | undefined,
  unfinished: ReadonlySet<string>,
): Member[] {
  const isWiki = ({ name }: Member): boolean => name.endsWith(".wiki.git");
  const repositories = members.filter((member) => !isWiki(member));
  const settle = (among: Member[]): void => {
    for (const [name, rivals] of groupBy(among, (member) => member.name)) {
      const holder = holderAt(holders.get(name) ?? [], at) ?? name;
      const rank = ({ key, profile }: Member): number =>
        unfinished.has(key) ? -1 : 2 * Number(!profile.gone) + Number(key === holder);
      rivals
        .sort((a, b) => rank(b) - rank(a))
        .slice(1)
        .forEach((member, nth) => supersede(member, nth));
    }
  };
  const byId = groupBy(repositories, ({ profile }) => `${profile.id}.wiki`);
  const byKey = new Map(repositories.map((member) => [member.key, member]));
  settle(repositories);
  const names = new Set(repositories.map(({ name }) => name));
  for (const wiki of members.filter(isWiki)) {
    const { id, url } = wiki.profile;
    const isOwn = ({ profile }: Member): boolean =>
      isSameRepository({ ...profile, id }, wiki.profile) && hostFolderOf(profile.url) === hostFolderOf(url);
    wiki.parent =
      id === undefined ? byKey.get(parentOfWiki(wiki.key) ?? wiki.key) : byId.get(id)?.find(isOwn);
    if (wiki.parent) {
      wiki.name = wikiKeyOf(wiki.parent.name);
      wiki.isSuperseded ||= wiki.parent.isSuperseded;
    } else if (id !== undefined && names.has(parentOfWiki(wiki.name)!)) {
      // It must not pass for the wiki of another repository of that name.
      supersede(wiki, 0);
    }
  }
  settle(members.filter(isWiki));
  return members;
}

function supersede(member: Member, nth: number): void {
  member.name = withIdSuffix(member.name, member.profile.id ?? "earlier", nth + 1);
  member.isSuperseded = true;
}
