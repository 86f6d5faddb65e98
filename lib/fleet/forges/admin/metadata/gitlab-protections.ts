/** Converts GitLab's protected branches, from its JSON and to its requests. No I/O. */
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { Protection } from "./model.ts";
import type { FittedRule } from "./writer.ts";

/** GitLab's access levels. */
export const roles = { nobody: 0, developer: 30, maintainer: 40, owner: 50 };

const actions = ["push", "merge", "unprotect"] as const;
type Action = (typeof actions)[number];

/** Whether an entry is for a user, a group, a deploy key or a custom role. Its `access_level` then means nothing. */
function isNamed(entry: unknown): boolean {
  return ["user_id", "group_id", "deploy_key_id", "member_role_id"].some((field) => valueAt(entry, field));
}

function hasNamed(json: unknown, action: Action): boolean {
  return listAt(json, `${action}_access_levels`).some(isNamed);
}

/** Returns the lowest role that may do something. */
function levelOf(json: unknown, action: Action): number {
  const levels = listAt(json, `${action}_access_levels`).flatMap(
    (entry) => (!isNamed(entry) && numberAt(entry, "access_level")) || [],
  );
  return levels.length > 0 ? Math.min(...levels) : roles.nobody;
}

export function protectedBranchOf(json: unknown): Protection {
  const [name, push] = [textAt(json, "name") ?? "", levelOf(json, "push")];
  return {
    name,
    // GitLab's `*` also matches a slash.
    patterns: [name.replace(/\*+/g, "**")],
    pushers:
      push === roles.developer
        ? "writers"
        : push !== roles.nobody || hasNamed(json, "push")
          ? "some"
          : "nobody",
    allowsForcePush: valueAt(json, "allow_force_push") === true,
    requiredApprovals: 0,
    dismissesStaleApprovals: false,
    requiredChecks: [],
    requiresSignatures: false,
    others: [
      ...(levelOf(json, "merge") === roles.developer ? [] : ["who may merge"]),
      ...(valueAt(json, "code_owner_approval_required") ? ["reviews by code owners"] : []),
    ],
    source: { forge: "gitlab", folder: "protections", json },
  };
}

/** Returns the request that makes a protected branch again, with its roles. */
export function requestOf(json: unknown): object {
  return {
    name: textAt(json, "name"),
    push_access_level: levelOf(json, "push"),
    merge_access_level: levelOf(json, "merge"),
    unprotect_access_level: levelOf(json, "unprotect") || undefined,
    allow_force_push: valueAt(json, "allow_force_push") === true,
    code_owner_approval_required: valueAt(json, "code_owner_approval_required") === true || undefined,
  };
}

/** `project` is its path in the API. */
export function fitToGitlab(protection: Protection, project: string): FittedRule[] {
  const { patterns, pushers, requiredApprovals, others = [], source } = protection;
  const path = `${project}/protected_branches`;
  if (source.forge === "gitlab") {
    // They are named by an id, which on another server is somebody else's.
    const lost = actions
      .filter((action) => hasNamed(source.json, action))
      .map((action) => `the users, groups and keys that may ${action}`);
    return [{ name: protection.name, path, body: requestOf(source.json), lost }];
  }
  const lost = [
    ...(pushers === "some" ? ["who may push, so nobody may yet"] : []),
    ...(requiredApprovals > 0 ? ["required approvals"] : []),
    ...(protection.requiredChecks.length > 0 ? ["required checks"] : []),
    ...(protection.requiresSignatures ? ["signed commits"] : []),
  ];
  return patterns.map((pattern) => {
    // GitLab's only wildcard is `*`, which matches at least as much as any other.
    const name = pattern.replace(/\?|\[[^[\]]*\]|\{[^{}]*\}/g, "*").replace(/\*+/g, "*");
    const body = {
      name,
      push_access_level: pushers === "writers" ? roles.developer : roles.nobody,
      // Where GitLab will not check a merge as the other forge did, a maintainer has to.
      merge_access_level: lost.length + others.length > 0 ? roles.maintainer : roles.developer,
      allow_force_push: protection.allowsForcePush,
    };
    return { name, path, body, lost };
  });
}

/** Whether a protected branch is as GitLab makes it for a new project. */
export function isAsCreated(json: unknown): boolean {
  return (
    levelOf(json, "push") === roles.maintainer &&
    levelOf(json, "merge") === roles.maintainer &&
    !actions.some((action) => hasNamed(json, action)) &&
    !valueAt(json, "allow_force_push") &&
    !valueAt(json, "code_owner_approval_required")
  );
}

/** Returns the fields of a request that a protected branch does not have. The free tier ignores some. */
export function unmetFields(request: object, json: unknown): string[] {
  const held = requestOf(json);
  return Object.entries(request).flatMap(([field, value]) => {
    const isUsual = field === "unprotect_access_level" && value === roles.maintainer && !valueAt(held, field);
    return value === undefined || value === valueAt(held, field) || isUsual ? [] : field;
  });
}
