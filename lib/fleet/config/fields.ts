/** Defines each setting once: how its text is parsed, and how the JSON Schema describes it. */
import { PackvaultError } from "../../base/errors.ts";
import { closest } from "../../base/input.ts";
import {
  parseCount,
  parseDuration,
  parseKeptCount,
  parseRetention,
  parseSize,
  parseTime,
} from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import { parseRefspecs } from "../../git/refspec.ts";
import { normalLocation } from "../../store/location.ts";
import { forgeNames } from "../forges/forge.ts";

export interface Field<T = unknown> {
  parse(text: string): T;
  /** Whether the setting takes several values. `parse` is called for each, and returns a list of items. */
  isList?: boolean;
  schema: object;
}

export type Fields = Record<string, Field>;
/** The parsed values of a set of fields. */
export type Values<F extends Fields> = { [Key in keyof F]?: ReturnType<F[Key]["parse"]> };

/**
 * Trims a value and removes the quotes around it, which Docker's env files keep. Returns undefined if nothing is
 * left, so that an empty variable counts as unset.
 */
export function unquote(value: string | undefined): string | undefined {
  return (
    value
      ?.trim()
      .replace(/^(["'])([^"']*)\1$/, "$2")
      .trim() || undefined
  );
}

/** Defines a type of setting. Returns a function that makes a field of that type from its description. */
function fieldType<T>(schema: object, parse: (text: string) => T): (description: string) => Field<T> {
  return (description) => ({ parse, schema: { description, ...schema } });
}

function listOf<T>(parse: (text: string) => T[], description: string): Field<T[]> {
  return {
    parse,
    isList: true,
    schema: { description, type: ["array", "string"], items: { type: "string" } },
  };
}

function refuse(text: string, problem: string, remedy: string): never {
  throw new PackvaultError("usage", `"${printable(text, 80)}" ${problem}`, { remedy });
}

function positive(parse: (text: string) => number): (text: string) => number {
  return (text) => parse(text) || refuse(text, "is too small", "Give a value above zero.");
}

function parseFlag(text: string): boolean {
  if (/^(true|yes|y|on|1)$/i.test(text)) return true;
  return /^(false|no|n|off|0)$/i.test(text) ? false : refuse(text, "is not a switch", "Write true or false.");
}

const forgeChoices = [...forgeNames, "git"] as const;
type ForgeChoice = (typeof forgeChoices)[number];
const forgeAliases = new Map<string, ForgeChoice>([
  ["forgejo", "gitea"],
  ["azure-devops", "azure"],
  ["github-enterprise", "github"],
  ["bitbucket-cloud", "bitbucket"],
  ["bitbucket-data-center", "bitbucket-server"],
]);

function parseForge(text: string): ForgeChoice {
  const word = text.toLowerCase().replace(/[ _]/g, "-");
  const name = forgeAliases.get(word) ?? forgeChoices.find((choice) => choice === word);
  if (name) return name;
  const near = closest(word, forgeChoices);
  return refuse(text, "is not a forge", near ? `Did you mean ${near}?` : `Use ${forgeChoices.join(", ")}.`);
}

function parseApi(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) {
    return url.origin + url.pathname.replace(/\/$/, "");
  }
  throw new PackvaultError("usage", "it is not an HTTPS URL without credentials", {
    remedy: "Write it like https://example.com/gitlab/api/v4.",
  });
}

function parseId(text: string): string {
  return /^[\w.]{1,100}$/.test(text) ? text : refuse("…", "is not an id", "Copy the id from the App's page.");
}

function checkedRefspec(text: string): string[] {
  parseRefspecs([text]);
  return [text];
}

/** Splits patterns at commas, which no forge allows in a name, and at lines. A URL is reduced to its path. */
function parsePatterns(text: string): string[] {
  const patterns = text.split(/[,\n]/).map((each) => each.trim().replace(/^https?:\/\/[^/]*\//i, ""));
  return patterns.filter(Boolean);
}

const text = fieldType({ type: "string" }, String);
const location = fieldType({ type: "string" }, normalLocation);
const id = fieldType({ type: ["integer", "string"] }, parseId);
const flag = fieldType({ type: "boolean" }, parseFlag);
const amount = fieldType({ type: ["integer", "string"], minimum: 1 }, positive(parseCount));
const size = fieldType({ type: ["integer", "string"], minimum: 1, examples: ["500M"] }, positive(parseSize));
const duration = fieldType({ type: "string", examples: ["26h", "7d"] }, parseDuration);
const time = fieldType({ type: "string", examples: ["2026-03-01"] }, (value) => parseTime(value));
const secret = (what: string): Field<string> =>
  text(`${what}: env:NAME, file:PATH, secretsmanager:NAME, a secret's ARN, or the value itself.`);

const period = fieldType({ type: "string", examples: ["90d"] }, positive(parseRetention));
const keptCount = fieldType(
  { type: ["integer", "string"], minimum: 1, examples: [7, "unlimited"] },
  parseKeptCount,
);

/** The rules of retention. A variable, such as `PACKVAULT_KEEP_DAILY`, applies where the file does not set that rule. */
export const retentionFields = {
  keepWithin: period("Keeps every snapshot of this last period. With no keep rule, all snapshots stay."),
  keepLast: keptCount("Keeps this many of the latest snapshots."),
  keepDaily: keptCount("Keeps the last snapshot of each of this many days that have one."),
  keepWeekly: keptCount("Keeps the last snapshot of each of this many weeks that have one."),
  keepMonthly: keptCount("Keeps the last snapshot of each of this many months that have one."),
  keepYearly: keptCount("Keeps the last snapshot of each of this many years that have one."),
} satisfies Fields;

/** The settings of a source spec. `defaults` sets them for all specs. */
export const sourceFields = {
  forge: fieldType(
    { enum: [...forgeChoices, ...forgeAliases.keys()] },
    parseForge,
  )("The kind of server; git means a single repository. By default it is worked out."),
  api: fieldType(
    { type: "string" },
    parseApi,
  )("The root of the forge's API, when it is not in the usual place."),
  token: secret("The token, or a GitHub App's private key"),
  username: text("The user name that goes with the token, where the forge needs one."),
  appId: id("The GitHub App whose private key is the token."),
  installationId: id("The GitHub App's installation. By default it is looked up."),
  webhookSecret: secret("This source's own webhook secret"),

  include: listOf(parsePatterns, "Archives only the repositories that match one of these patterns."),
  exclude: listOf(parsePatterns, "Leaves out the repositories that match one of these patterns."),
  forks: flag("Whether to archive forks. Default: true."),
  archived: flag("Whether to archive repositories that the forge has made read-only. Default: true."),
  wikis: flag("Whether to archive wikis. Default: true."),
  metadata: flag("Whether to archive issues, pull requests and releases. Default: false."),

  refspecs: listOf(checkedRefspec, "The refs to archive, as git fetch takes them. Default: all."),
  all: flag("Takes every advertised ref, as well as the refspecs."),
  depth: amount("Keeps this many commits from each tip."),
  deepenRelative: flag("Counts depth from the archive's shallow boundary, on every run."),
  shallowSince: time("Keeps the commits after this date."),
  shallowExclude: listOf((name) => [name], "Leaves out what these branches or tags reach."),
  thin: flag("Asks for thin packs, and completes them from the archive."),
  includeTag: flag("Also takes annotated tags that point at what is fetched."),
  strict: flag("Refuses what git index-pack --strict refuses."),
  lfs: flag("Whether to archive LFS objects. Default: true."),
  maxPackSize: size("Splits a larger fetch into steps."),

  ...retentionFields,
} satisfies Fields;

/** The top-level settings. Each is also an environment variable: `staleAfter` is `PACKVAULT_STALE_AFTER`. */
export const generalFields = {
  store: text("A directory, or s3://bucket/prefix. Default: ./packvault-store."),
  staleAfter: duration("How long a repository may go unconfirmed before it is stale. Default: 26h."),
  verifyEvery: duration("How often upkeep verifies each archive. Default: 7d."),
  maxScratch: size("The scratch disk that one run may fill. Default: what is free."),
  maxPackSize: size("Splits a larger fetch into steps, for sources that set no size of their own."),
  maxHops: amount("How many invocations one job may take. Default: 200."),
  metadata: flag("Archives issues, pull requests and releases, for sources that do not say. Default: false."),

  replica: location("A second store, which upkeep keeps current."),
  replicaEndpoint: text("The replica's S3 service, if it is not the store's."),
  replicaRegion: text("The replica's region, if its service cannot name that itself."),
  replicaCredentials: secret("The replica's access key, as JSON with accessKeyId and secretAccessKey"),
  replicaKeepWithin: period("The replica's own keepWithin. With no such rule, it keeps every snapshot."),
  replicaKeepLast: keptCount("The replica's own keepLast."),
  replicaKeepDaily: keptCount("The replica's own keepDaily."),
  replicaKeepWeekly: keptCount("The replica's own keepWeekly."),
  replicaKeepMonthly: keptCount("The replica's own keepMonthly."),
  replicaKeepYearly: keptCount("The replica's own keepYearly."),
} satisfies Fields;

/** The top-level settings that are secret URLs. Their variables end in `_URL`, as `PACKVAULT_NOTIFY_URL` does. */
export const urlFields = {
  notify: secret("The URL that gets a POST for each alert and each new problem"),
  heartbeat: secret("The URL that is called after each healthy sync or schedule"),
} satisfies Fields;

/** The settings under `limits`. Each is also an environment variable. */
export const limitFields = {
  maxRefs: amount("Refs that one source may advertise."),
  maxObjects: amount("Objects in one pack."),
  maxObjectBytes: size("An object that must be held in memory."),
  maxDeltaExpansion: amount("What a pack's deltas may expand to, as a multiple of its size."),
  maxReplyBytes: size("A ref listing, or a page from a forge's API."),
  maxWebhookBytes: size("A webhook's body."),
} satisfies Fields;

/** The limit on the configuration file's size. It is only a variable, so that a file cannot raise its own limit. */
export const configLimitField = { maxConfigBytes: size("The configuration file.") } satisfies Fields;

export type SpecValues = Values<typeof sourceFields>;
