/** Chooses the URL at the destination for each repository of an owner. No I/O. */
import type { Member } from "../../archive/restore/fleet-at.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable, shellQuoted } from "../../base/text.ts";
import type { RestoreOwnerResult } from "../messages/restore.ts";
import { failureOf } from "../messages/results.ts";
import type { RestoreDestination } from "./destination.ts";

/** `folder` is the prefix of the members' owner. A member fails if an earlier one gets the same URL. */
export function placeAll(
  members: Member[],
  folder: string | undefined,
  destination: RestoreDestination,
): { placed: { member: Member; url: string }[]; failed: RestoreOwnerResult["failed"] } {
  const depth = (member: Member): number => member.name.split("/").length;
  const byUrl = new Map<string, { member: Member; url: string }>();
  const failed: RestoreOwnerResult["failed"] = [];
  // A repository that keeps its name goes before one whose subgroup became part of the name.
  for (const member of members.toSorted((a, b) => depth(a) - depth(b) || a.name.localeCompare(b.name))) {
    const url = urlAt(destination, pathBelow(member.name, folder));
    const taken = byUrl.get(url.toLowerCase());
    if (taken) {
      const error = new PackvaultError("usage", printable(`${taken.member.profile.url} goes to ${url} too`), {
        remedy: `Choose another name with packvault restore ${shellQuoted(member.location)} --push <url>.`,
      });
      failed.push({
        repository: member.profile.url,
        location: member.location,
        destination: url,
        error: failureOf(error),
      });
    } else byUrl.set(url.toLowerCase(), { member, url });
  }
  return { placed: [...byUrl.values()], failed };
}

/** Returns the segments of a name below its owner's folder, decoded and without `.git`. */
function pathBelow(name: string, folder: string | undefined): string[] {
  const segments = name.replace(/(%2F)?\.git$/, "").split("/");
  const skipped = folder === undefined ? -1 : folder.split("/").filter(Boolean).length;
  // Azure DevOps puts `_git` before each repository's name.
  return segments
    .slice(Math.min(skipped, segments.length - 1))
    .filter((segment) => segment !== "_git")
    .map(decodeURIComponent);
}

function urlAt({ address, host, forgeName }: RestoreDestination, path: string[]): string {
  const base = address.url.replace(/\/+$/, "");
  if (address.transport !== "http") return `${base}/${path.join("/")}.git`;
  if (forgeName === "azure") {
    const project = address.segments.length > 1 ? [] : path.slice(0, -1);
    return [base.replace(/\/_git$/, ""), ...[...project, "_git", path.at(-1)!].map(encodeURIComponent)].join(
      "/",
    );
  }
  // GitHub, GitLab and Gitea allow few characters in a name, and only GitLab has owners within owners.
  const allowed = host ? path.map((segment) => segment.replace(/[^\w.-]+/g, "-")) : path;
  const segments = host && !host.admin.hasSubgroups ? [allowed.join("-")] : allowed;
  return `${[base, ...segments.map(encodeURIComponent)].join("/")}.git`;
}
