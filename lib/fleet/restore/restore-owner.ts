/** `packvault restore --all <owner> --push <owner>`: restores an owner's repositories and wikis to a forge. */
import { archiveKey } from "../../archive/log/location.ts";
import { visibilities } from "../../archive/log/profile.ts";
import { fleetAt, type Member } from "../../archive/restore/fleet-at.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { reportAbout } from "../../base/events.ts";
import { mapParallel } from "../../base/parallel.ts";
import { shellQuoted } from "../../base/text.ts";
import type { Settings } from "../config/settings.ts";
import type { Visibility } from "../forges/admin/admin.ts";
import { isWikiUrl, type Owner } from "../forges/forge.ts";
import type { RestoredRepository, RestoreOwnerResult } from "../messages/restore.ts";
import { failureOf } from "../messages/results.ts";
import { type RestoreDestination, openDestination } from "./destination.ts";
import { pathOf } from "./host.ts";
import { placeAll } from "./place.ts";
import { isWhole, RepositoryRestore } from "./repository.ts";
import { repositoryOfWiki, type RestoreRequest } from "./request.ts";
import { isMoreVisible } from "./settings.ts";

export interface RestoreOwnerOptions extends Omit<RestoreRequest, "refs"> {
  /** How many repositories at once. Default: 4. */
  jobs?: number;
  /** Called as each repository and its wiki finish. */
  onProgress?(part: Part, done: number, total: number): void;
}

/** The outcome for one repository and its wiki. */
export type Part = Pick<RestoreOwnerResult, "restored" | "failed">;

/**
 * Restores the repositories that `under` had at `options.at`. One that fails does not stop the rest. It keeps no record
 * of its own: a second run finds on the forge what the first one did.
 */
export async function restoreOwner(
  under: string,
  url: string,
  settings: Settings,
  options: RestoreOwnerOptions,
): Promise<RestoreOwnerResult> {
  const { jobs = 4, onProgress, ...request } = options;
  if (url.replace(/\/+$/, "").endsWith(".git")) {
    throw new PackvaultError("usage", "with --all, --push takes an owner's URL, not a repository's", {
      remedy: "Leave out the repository's name.",
    });
  }
  const fleet = await fleetAt(under, request);
  const members = fleet.members.filter((member) => !whyLeftOut(member));
  const displaced = displacedByEmpty(fleet.members);
  const passedOver = fleet.members.flatMap((member) => {
    const reason = !displaced.some(({ location }) => location === member.location) && whyLeftOut(member);
    return reason ? [{ repository: member.profile.url, location: member.location, reason }] : [];
  });
  const destination = await openDestination(url, false, settings, {
    ...request,
    source: fleet.members[0]?.profile.url,
  });
  try {
    const wikis = new Map(members.flatMap((member) => (member.parent ? [[member.parent, member]] : [])));
    const { placed, failed } = placeAll(
      members.filter(({ parent }) => !parent),
      fleet.folder,
      destination,
    );
    await createOwners(placed, destination, request);
    let done = 0;
    const finished = (part: Part): Part => {
      onProgress?.(part, ++done, placed.length);
      return part;
    };
    const begun = await mapParallel(placed, jobs, async ({ member, url: at }) => {
      const each = await restoreMember(member, wikis.get(member), at, destination, settings, request);
      if (!each.addMetadata) finished(each.part);
      return each;
    });
    // Issues can take days at a forge's pace, so the git data of every repository goes first.
    const parts = await mapParallel(begun, jobs, async ({ part, addMetadata }) =>
      addMetadata ? finished(await addMetadata()) : part,
    );
    return {
      ...(request.dryRun && { dryRun: true }),
      createdOwners: destination.host?.createdOwners ?? [],
      restored: parts.flatMap(({ restored }) => restored),
      failed: [...fleet.failed, ...displaced, ...failed, ...parts.flatMap((part) => part.failed)],
      leftOut: [...fleet.leftOut, ...passedOver],
    };
  } finally {
    destination.host?.close();
  }
}

/** Fails each deleted repository whose name has passed to an empty one, which may have been made to restore it into. */
function displacedByEmpty(members: Member[]): RestoreOwnerResult["failed"] {
  const empty = new Set(
    members
      .filter(({ isEmpty, isSuperseded }) => isEmpty && !isSuperseded)
      .map(({ profile }) => archiveKey(profile.url)),
  );
  return members
    .filter(
      ({ isSuperseded, isEmpty, parent, profile }) =>
        isSuperseded && !isEmpty && !parent && empty.has(archiveKey(profile.url)),
    )
    .map(({ profile, location }) => {
      const remedy =
        "To restore it into that one, give --at a time before it was deleted. packvault log --all shows when.";
      const error = new PackvaultError("usage", "it was deleted, and an empty repository has its name now", {
        remedy,
      });
      return { repository: profile.url, location, error: failureOf(error) };
    });
}

/** Says why a member is not pushed, as a clause that can follow "because". Returns undefined if it is. */
function whyLeftOut({ profile, location, parent, isSuperseded }: Member): string | undefined {
  if (profile.movedTo) return `it was renamed to ${profile.movedTo}`;
  const alone = `To restore it all the same: packvault restore ${shellQuoted(location)} --push <url>`;
  if (isSuperseded) return `another repository of that name is restored. ${alone}`;
  // A wiki that was turned off may hold what the repository's readers must not see.
  const wasTurnedOff =
    parent && profile.gone && (!parent.profile.gone || isMoreVisible(parent.profile, profile));
  return wasTurnedOff ? `it was deleted or turned off. ${alone}` : undefined;
}

/**
 * Creates the owners that are absent, each as visible as the most visible repository in it. Throws if the owner that was
 * named cannot be had. A subgroup that cannot be had fails only its own repositories, later.
 */
async function createOwners(
  placed: { member: Member; url: string }[],
  { host, address }: RestoreDestination,
  { dryRun = false }: RestoreRequest,
): Promise<void> {
  if (!host) return;
  const wanted = new Map<string, { owner: Owner; visibility: Visibility }>();
  for (const { member, url } of placed) {
    const { origin, segments } = pathOf(url).owner;
    for (let length = address.segments.length; length <= segments.length; length++) {
      const owner = { origin, segments: segments.slice(0, length) };
      const seen = [wanted.get(owner.segments.join("/"))?.visibility, member.profile.visibility];
      wanted.set(owner.segments.join("/"), {
        owner,
        visibility: visibilities.find((each) => seen.includes(each)) ?? "private",
      });
    }
  }
  for (const { owner, visibility } of wanted.values()) {
    await host.ensureOwner(owner, visibility, dryRun).catch((error: unknown) => {
      // A token that may not read the owner can still push to the repositories that exist.
      const isUnread = hasCode(error, "auth") && error.httpStatus === 403;
      if (owner.segments.length === address.segments.length && !isUnread) throw error;
    });
  }
}

/** Restores the git data. If there is metadata, `addMetadata` restores that, and returns the outcome of both. */
async function restoreMember(
  member: Member,
  wiki: Member | undefined,
  url: string,
  destination: RestoreDestination,
  settings: Settings,
  request: RestoreRequest,
): Promise<{ part: Part; addMetadata?: () => Promise<Part> }> {
  const report = reportAbout(url, request.report);
  const isWiki = isWikiUrl(url);
  const restore = new RepositoryRestore(
    isWiki ? repositoryOfWiki(member) : member,
    url,
    destination,
    settings,
    { ...request, report, mayBeEmpty: true },
    false,
  );
  const part: Part = { restored: [], failed: [] };
  const attempt = <T>({ profile, location }: Member, work: Promise<T>): Promise<T | undefined> =>
    work.catch((error: unknown) => {
      if (request.signal?.aborted) throw error;
      part.failed.push({
        repository: profile.url,
        location,
        destination: restore.url,
        error: failureOf(error),
      });
      return undefined;
    });

  const isPrepared = await attempt(
    member,
    restore.prepare("private").then(() => true),
  );
  const pushed = isPrepared ? await attempt(member, restore.push(member, isWiki)) : undefined;
  // If the repository was refused, the wiki there may be another's too.
  const skipped = new PackvaultError("not-found", "its repository was not restored");
  const pushedWiki =
    wiki && (await attempt(wiki, pushed ? restore.push(wiki, true) : Promise.reject(skipped)));
  const restored = [pushed, pushedWiki].filter((each): each is RestoredRepository => each !== undefined);
  const isComplete = part.failed.length === 0 && restored.every(isWhole);
  const changes =
    isPrepared && (await attempt(member, restore.finish(isWiki ? undefined : pushed, isComplete)));
  const own = pushed && { ...pushed, settings: changes || pushed.settings };
  const outcome = (result: RestoredRepository | undefined): Part => ({
    ...part,
    restored: restored.map((each) => (each === pushed ? result! : each)),
  });
  const addMetadata = async (): Promise<Part> => outcome(await restore.addMetadata(own!));
  return { part: outcome(own), ...(restore.awaitsMetadata && { addMetadata }) };
}
