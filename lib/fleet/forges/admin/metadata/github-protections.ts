/** Converts GitHub's branch protections and rulesets, from its JSON and to its requests. No I/O. */
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { Protection } from "./model.ts";
import { textsAt } from "./shared.ts";
import type { FittedRule } from "./writer.ts";

const reviews = "required_pull_request_reviews";
/** The settings that a reply gives as `{ enabled }`, and a request takes as they are. */
const switches = [
  "enforce_admins",
  "required_linear_history",
  "allow_force_pushes",
  "allow_deletions",
  "block_creations",
  "required_conversation_resolution",
  "lock_branch",
  "allow_fork_syncing",
];
/** Where a protection names users, teams and apps. */
const nameLists = [
  "restrictions",
  `${reviews}.dismissal_restrictions`,
  `${reviews}.bypass_pull_request_allowances`,
];

/** What the shared model has no field for, by its path in a protection or in a rule's parameters. */
const otherDemands = new Map([
  ["reviews by code owners", [`${reviews}.require_code_owner_reviews`, "require_code_owner_review"]],
  ["approval of the last push", [`${reviews}.require_last_push_approval`, "require_last_push_approval"]],
  ["who may dismiss a review", [`${reviews}.dismissal_restrictions`, "dismissal_restriction.enabled"]],
  ["who must review", ["required_reviewers.0"]],
  [
    "resolved conversations",
    ["required_conversation_resolution.enabled", "required_review_thread_resolution"],
  ],
  ["an up-to-date branch", ["required_status_checks.strict", "strict_required_status_checks_policy"]],
  ["a linear history", ["required_linear_history.enabled"]],
  ["who may merge", ["restrictions"]],
  ["the lock against merges", ["lock_branch.enabled"]],
]);
const sharedRules = [
  "deletion",
  "non_fast_forward",
  "pull_request",
  "required_status_checks",
  "required_signatures",
];

function otherDemandsOf(json: unknown): string[] {
  return [...otherDemands].flatMap(([phrase, paths]) =>
    paths.some((path) => valueAt(json, path)) ? phrase : [],
  );
}

export function branchProtectionOf(json: unknown): Protection {
  const has = (path: string): boolean => Boolean(valueAt(json, path));
  const name = textAt(json, "name") ?? "";
  return {
    name,
    patterns: [name],
    pushers: has(reviews) || has("lock_branch.enabled") ? "nobody" : has("restrictions") ? "some" : "writers",
    allowsForcePush: has("allow_force_pushes.enabled"),
    requiredApprovals: numberAt(json, `${reviews}.required_approving_review_count`) ?? 0,
    dismissesStaleApprovals: has(`${reviews}.dismiss_stale_reviews`),
    requiredChecks: listAt(json, "required_status_checks.contexts").map(String),
    requiresSignatures: has("required_signatures.enabled"),
    others: otherDemandsOf(json),
    source: { forge: "github", folder: "protections", json },
  };
}

export function rulesetOf(json: unknown): Protection {
  const types = textsAt(json, "rules", "type");
  const parameters: unknown = Object.assign(
    {},
    ...listAt(json, "rules").map((rule) => valueAt(rule, "parameters")),
  );
  const isInForce =
    textAt(json, "enforcement") === "active" && (textAt(json, "target") ?? "branch") === "branch";
  const refs = isInForce ? listAt(json, "conditions.ref_name.include").map(String) : [];
  const methods = listAt(parameters, "allowed_merge_methods");
  return {
    name: textAt(json, "name") ?? "",
    patterns: refs
      .filter((ref) => ref !== "~DEFAULT_BRANCH")
      // On GitHub, `**/` also matches no folder at all.
      .map((ref) => (ref === "~ALL" ? "**" : ref.replace(/^refs\/heads\//, "").replace(/\*\*\/\*?/g, "**"))),
    coversDefault: refs.includes("~DEFAULT_BRANCH"),
    pushers: types.includes("pull_request") || types.includes("update") ? "nobody" : "writers",
    allowsForcePush: !types.includes("non_fast_forward") && !types.includes("update"),
    requiredApprovals: numberAt(parameters, "required_approving_review_count") ?? 0,
    dismissesStaleApprovals: valueAt(parameters, "dismiss_stale_reviews_on_push") === true,
    requiredChecks: textsAt(parameters, "required_status_checks", "context"),
    requiresSignatures: types.includes("required_signatures"),
    others: [
      ...otherDemandsOf(parameters),
      ...(methods.length > 0 && methods.length < 3 ? ["how to merge"] : []),
      ...types.filter((type) => !sharedRules.includes(type)).map((type) => `the rule ${type}`),
      ...(valueAt(json, "conditions.ref_name.exclude.0") ? ["the branches that it leaves out"] : []),
      ...(valueAt(json, "bypass_actors.0") ? ["who may bypass it"] : []),
    ],
    source: { forge: "github", folder: "rulesets", json },
  };
}

/** `repository` is its path in the API. Another forge's rule becomes a ruleset, since only those take a pattern. */
export function fitToGithub(protection: Protection, repository: string): FittedRule[] {
  const { name, source } = protection;
  if (source.forge === "github" && source.folder === "protections") {
    const path = `${repository}/branches/${encodeURIComponent(name)}/protection`;
    const rule = { name, path, body: protectionRequest(source.json), lost: [] };
    // As a rule of its own, it is still missed by a second run if the first ended in between.
    const signatures = {
      name: `${name} (signatures)`,
      path: `${path}/required_signatures`,
      body: {},
      lost: [],
    };
    return protection.requiresSignatures ? [rule, signatures] : [rule];
  }
  const fitted = source.forge === "github" ? sameRuleset(source.json) : newRuleset(protection);
  return fitted ? [{ name, path: `${repository}/rulesets`, ...fitted }] : [];
}

function protectionRequest(json: unknown): object {
  const at = (path: string): unknown => valueAt(json, path);
  const [restrictions, dismissers, bypassers] = nameLists.map((path) => namesAt(json, path));
  const checks = listAt(json, "required_status_checks.checks");
  // GitHub takes `checks` or `contexts`, and not both. Only `checks` says which app must report, and -1 means any.
  const named = checks.some((check) => numberAt(check, "app_id"))
    ? {
        checks: checks.map((check) => ({
          context: textAt(check, "context"),
          app_id: numberAt(check, "app_id") ?? -1,
        })),
      }
    : { contexts: listAt(json, "required_status_checks.contexts") };
  return {
    ...Object.fromEntries(switches.map((field) => [field, at(`${field}.enabled`) === true])),
    restrictions: restrictions ?? null,
    required_status_checks: at("required_status_checks")
      ? { strict: at("required_status_checks.strict") === true, ...named }
      : null,
    [reviews]: at(reviews)
      ? {
          ...(at(reviews) as object),
          url: undefined,
          dismissal_restrictions: dismissers,
          bypass_pull_request_allowances: bypassers,
        }
      : null,
  };
}

function namesAt(json: unknown, path: string): Record<string, string[]> | undefined {
  const list = valueAt(json, path);
  if (!list) return undefined;
  return {
    users: textsAt(list, "users", "login"),
    teams: textsAt(list, "teams", "slug"),
    apps: textsAt(list, "apps", "slug"),
  };
}

/** Teams, users, apps and custom roles are named by an id, which on another server is somebody else's. */
function sameRuleset(json: unknown): Pick<FittedRule, "body" | "lost"> {
  const actors = listAt(json, "bypass_actors");
  const kept = actors.filter((actor) => {
    const type = textAt(actor, "actor_type");
    return (
      type === "OrganizationAdmin" ||
      type === "DeployKey" ||
      (type === "RepositoryRole" && numberAt(actor, "actor_id")! <= 5)
    );
  });
  const fields = ["name", "target", "enforcement", "conditions", "rules"].map((field) => [
    field,
    valueAt(json, field) ?? undefined,
  ]);
  const lost = kept.length < actors.length ? ["the teams, users and apps that may bypass it"] : [];
  return { body: { ...Object.fromEntries(fields), bypass_actors: kept }, lost };
}

const [maxApprovals, maxWildcards] = [10, 5];

function newRuleset(protection: Protection): Pick<FittedRule, "body" | "lost"> | undefined {
  const { name, patterns, pushers, requiredApprovals, requiredChecks } = protection;
  if (patterns.length === 0 || patterns.some((pattern) => pattern.split(/\*\*|\{/).length > maxWildcards + 1))
    return undefined;
  const pullRequest = {
    required_approving_review_count: Math.min(requiredApprovals, maxApprovals),
    dismiss_stale_reviews_on_push: protection.dismissesStaleApprovals,
    require_code_owner_review: false,
    require_last_push_approval: false,
    required_review_thread_resolution: false,
  };
  const checks = {
    required_status_checks: requiredChecks.map((context) => ({ context })),
    strict_required_status_checks_policy: false,
  };
  const rules = [
    { type: "deletion" },
    !protection.allowsForcePush && { type: "non_fast_forward" },
    (pushers !== "writers" || requiredApprovals > 0) && { type: "pull_request", parameters: pullRequest },
    requiredChecks.length > 0 && { type: "required_status_checks", parameters: checks },
    protection.requiresSignatures && { type: "required_signatures" },
  ].filter(Boolean);
  const include = patterns.flatMap(refPatternsOf);
  return {
    body: {
      name,
      target: "branch",
      enforcement: "active",
      conditions: { ref_name: { include, exclude: [] } },
      rules,
    },
    lost: [
      ...(pushers === "some" ? ["who may push, so nobody may yet"] : []),
      ...(requiredApprovals > maxApprovals ? [`more than ${maxApprovals} approvals`] : []),
    ],
  };
}

/** On GitHub, only a whole `**` between slashes matches a slash, and there is no `{a,b}`. The result is never narrower. */
function refPatternsOf(pattern: string): string[] {
  const [first, ...rest] = pattern.replace(/\{[^{}]*\}/g, "**").split(/\*{2,}/);
  return rest.reduce(
    (starts, piece) => starts.flatMap((start) => [`${start}*${piece}`, `${start}*/**/*${piece}`]),
    [`refs/heads/${first}`],
  );
}

/** Returns the requests to try in turn if GitHub refuses `body`. They leave out what it may not know. */
export function plainerRequests(body: object): object[] {
  const checks = textsAt(body, "required_status_checks.checks", "context");
  const copy = (json: object, replace: (field: string, value: unknown) => unknown): object =>
    JSON.parse(JSON.stringify(json, replace)) as object;
  const withoutApps = copy(body, (field, value) => {
    if (field === "required_status_checks" && checks.length > 0)
      return { strict: valueAt(value, "strict"), contexts: checks };
    return field === "integration_id" ? undefined : value;
  });
  const withoutNames = copy(withoutApps, (field, value) =>
    /^(users|teams|apps|bypass_actors)$/.test(field) ? [] : value,
  );
  const texts = new Set([body, withoutApps, withoutNames].map((each) => JSON.stringify(each)));
  return [...texts].slice(1).map((text) => JSON.parse(text) as object);
}

/** Returns what a request asked for, and GitHub's reply lacks. It drops an account without access, and says nothing. */
export function lostOf(request: object, reply: unknown): string[] {
  const names = nameLists.flatMap((path) => {
    const given = Object.values(namesAt(reply, path) ?? {})
      .flat()
      .map((name) => name.toLowerCase());
    const asked = Object.values(valueAt(request, path) ?? {})
      .flat()
      .map(String);
    const lost = asked.filter((name) => !given.includes(name.toLowerCase()));
    return lost.length > 0 ? `${lost.join(", ")} in ${path.replace(`${reviews}.`, "")}` : [];
  });
  const namesApps = (json: unknown): boolean => /"(app|integration)_id":\d/.test(JSON.stringify(json));
  const hasLostBypass = listAt(reply, "bypass_actors").length < listAt(request, "bypass_actors").length;
  return [
    ...names,
    ...(namesApps(request) && !namesApps(reply) ? ["which app must report each check"] : []),
    ...(hasLostBypass ? ["who may bypass it"] : []),
  ];
}
