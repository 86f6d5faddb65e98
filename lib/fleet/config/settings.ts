/** Combines the command line, the environment and the configuration file into one `Settings`. */
import type { Retention } from "../../archive/open/options.ts";
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { defaultLimits, type Limits, variableOf } from "../../base/limits.ts";
import { dayMs, hourMs } from "../../base/quantities.ts";
import {
  configLimitField,
  type Fields,
  generalFields,
  limitFields,
  retentionFields,
  type SpecValues,
  unquote,
  type Values,
} from "./fields.ts";
import { matchesOf } from "./match.ts";
import type { Config } from "./parse.ts";
import type { ReadS3Object } from "./read.ts";
import { isCodeCommit, parseSourceSpec, type SourceSpec, splitSpecList } from "./source-spec.ts";

/** Settings from the command line. They override the environment, which overrides the configuration file. */
export interface GivenSettings {
  store?: string;
  config?: string;
  /** URLs that replace the configured source specs. Each inherits the settings of the spec that it falls under. */
  sources?: readonly string[];
  /** Default: `process.env`. */
  env?: NodeJS.ProcessEnv;
}

/** Where the second copy is, and how to reach it. */
export interface ReplicaSettings {
  /** As the opened store gives it, so the two can be compared. */
  location?: string;
  endpoint?: string;
  region?: string;
  /** An access key, or a reference to a secret that holds one. */
  credentials?: string;
  retention: Retention;
}

export interface Settings {
  store: string;
  /** Whether `store` was set, rather than left at its default. */
  hasStore: boolean;
  sources: readonly SourceSpec[];
  /** The settings for a repository under no source spec. They hold a token only when there are no specs. */
  defaults: SpecValues;
  limits: Limits;
  staleAfterMs: number;
  verifyEveryMs: number;
  maxScratchBytes?: number;
  maxPackBytes?: number;
  maxHops: number;
  /** Applies where a source spec has no `metadata` of its own. */
  metadata?: boolean;
  webhookSecret?: string;
  /** What a restore writes with. Like a spec's token, it may be a reference to a secret. */
  pushToken?: string;
  queueUrl?: string;
  /** Set for the webhook and push functions, whose `queueUrl` is the push queue. */
  bulkQueueUrl?: string;
  alarmTopic?: string;
  /** The queue of upkeep jobs. Without one, the maintain function does all the work itself. */
  upkeepQueueUrl?: string;
  /** These two are URLs, or references to secrets that hold one. Never print them. */
  notify?: string;
  heartbeat?: string;
  replica: ReplicaSettings;
  /** The keep rules from the environment. retention.ts combines them with a source's. */
  keepRules: Values<typeof retentionFields>;
  env: NodeJS.ProcessEnv;
}

const noConfig: Config = { general: {}, limits: {}, defaults: {}, sources: [] };
/** The PACKVAULT_ variables that are not fields in fields.ts. */
export const variables = [
  "SOURCES",
  "TOKEN",
  "PUSH_TOKEN",
  "CONFIG",
  "WEBHOOK_SECRET",
  "QUEUE_URL",
  "BULK_QUEUE_URL",
  "ALARM_TOPIC",
  "UPKEEP_QUEUE_URL",
  "NOTIFY_URL",
  "HEARTBEAT_URL",
  "PROXY_LOGIN",
  "CA_CERTS",
] as const;

export function loadSettings(given: GivenSettings = {}): Promise<Settings> {
  return loadSettingsWith(given, async (bucket, key) => {
    const { openStore } = await import("../../store/open.ts");
    return (await openStore(`s3://${bucket}`)).stream(key);
  });
}

/**
 * Like `loadSettings`, with the caller's own way to read S3. The webhook function uses it to avoid the S3 client.
 */
export async function loadSettingsWith(given: GivenSettings, readObject: ReadS3Object): Promise<Settings> {
  const env = given.env ?? process.env;
  const variable = (name: (typeof variables)[number]): string | undefined =>
    unquote(env[`PACKVAULT_${name}`]);
  const envLimits = readVariables(env, { ...limitFields, ...configLimitField });
  const location = given.config ?? variable("CONFIG");
  let config = noConfig;
  if (location) {
    const { readConfig } = await import("./read.ts");
    config = await readConfig(location, { ...defaultLimits, ...envLimits }, readObject);
  }
  const general = { ...config.general, ...readVariables(env, generalFields) };
  const store = given.store ?? general.store;

  // If the file lists source specs, its default credentials, forge and API apply to those specs only.
  const { token: fileToken, ...tokenless } = config.defaults;
  const { username, appId, installationId, forge, api, ...portable } = tokenless;
  const defaults = config.sources.length > 0 ? portable : tokenless;
  const token = variable("TOKEN") ?? (config.sources.length > 0 ? undefined : fileToken);
  const inVariable = withVariableName("PACKVAULT_SOURCES", () =>
    splitSpecList(variable("SOURCES") ?? "").map((text) => parseSourceSpec(text, defaults)),
  );
  const configured = [...config.sources, ...inVariable];
  const onCommandLine =
    given.sources?.flatMap(splitSpecList).map((text) => inheritingSpec(configured, text, defaults)) ?? [];
  const sources = onCommandLine.length > 0 ? onCommandLine : configured;
  const host = token && tokenHost(inVariable, config.sources, onCommandLine);
  return {
    store: store ?? "./packvault-store",
    hasStore: store !== undefined,
    sources: sources.map((spec) => (host && hostsOf([spec])[0] === host ? { token, ...spec } : spec)),
    defaults: sources.length > 0 ? defaults : { ...defaults, token },
    limits: { ...defaultLimits, ...config.limits, ...envLimits },
    staleAfterMs: general.staleAfter ?? 26 * hourMs,
    verifyEveryMs: general.verifyEvery ?? 7 * dayMs,
    maxScratchBytes: general.maxScratch,
    maxPackBytes: general.maxPackSize,
    maxHops: general.maxHops ?? 200,
    metadata: general.metadata,
    webhookSecret: variable("WEBHOOK_SECRET"),
    pushToken: variable("PUSH_TOKEN"),
    queueUrl: variable("QUEUE_URL"),
    bulkQueueUrl: variable("BULK_QUEUE_URL"),
    alarmTopic: variable("ALARM_TOPIC"),
    upkeepQueueUrl: variable("UPKEEP_QUEUE_URL"),
    notify: variable("NOTIFY_URL") ?? general.notify,
    heartbeat: variable("HEARTBEAT_URL") ?? general.heartbeat,
    replica: replicaOf(general),
    keepRules: readVariables(env, retentionFields),
    env,
  };
}

function replicaOf(general: Config["general"]): ReplicaSettings {
  return {
    location: general.replica,
    endpoint: general.replicaEndpoint,
    region: general.replicaRegion,
    credentials: general.replicaCredentials,
    retention: {
      keepWithinMs: general.replicaKeepWithin,
      keepLast: general.replicaKeepLast,
      keepDaily: general.replicaKeepDaily,
      keepWeekly: general.replicaKeepWeekly,
      keepMonthly: general.replicaKeepMonthly,
      keepYearly: general.replicaKeepYearly,
    },
  };
}

function readVariables<F extends Fields>(env: NodeJS.ProcessEnv, fields: F): Values<F> {
  const values = Object.entries(fields).flatMap(([key, field]) => {
    const text = unquote(env[variableOf(key)]);
    return text === undefined ? [] : [[key, withVariableName(variableOf(key), () => field.parse(text))]];
  });
  return Object.fromEntries(values) as Values<F>;
}

/** Calls `read`, and puts the variable's name before any error. */
function withVariableName<T>(name: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new PackvaultError("usage", `${name}: ${messageOf(error)}`);
  }
}

/** Parses a URL from the command line, with the settings (but not the patterns) of the spec that it falls under. */
function inheritingSpec(configured: SourceSpec[], text: string, defaults: SpecValues): SourceSpec {
  const spec = parseSourceSpec(text, defaults);
  const [match] = matchesOf(configured, spec.address);
  if (!match) return spec;
  if (match.path === "" && !match.isWiki) return match.spec;
  const { address, shape, include, exclude, ...inherited } = match.spec;
  return parseSourceSpec(text, inherited);
}

/**
 * Returns the one host that PACKVAULT_TOKEN may go to: that of PACKVAULT_SOURCES, or else of a configuration file
 * with a single host, or else of the command line. A looser rule could send one forge's token to another.
 */
function tokenHost(
  inVariable: SourceSpec[],
  inFile: SourceSpec[],
  onCommandLine: SourceSpec[],
): string | undefined {
  const owners = [inVariable, inFile, onCommandLine].find((specs) => hostsOf(specs).length > 0);
  const hosts = hostsOf(owners ?? []);
  if (hosts.length <= 1) return hosts[0];
  if (owners === inFile) return undefined;
  throw new PackvaultError("usage", `one token would go to several hosts (${hosts.join(", ")})`, {
    remedy:
      "PACKVAULT_TOKEN serves one host. List the sources in a configuration file, each with its own token.",
  });
}

/** Returns the distinct hosts that could take a token: those reached over HTTP, apart from CodeCommit. */
function hostsOf(specs: SourceSpec[]): string[] {
  const hosts = specs
    .filter(({ address }) => address.transport === "http" && !isCodeCommit(address))
    .map(({ address }) => address.host.replace(/^(127\.0\.0\.1|\[::1\])$/, "localhost"));
  return [...new Set(hosts)];
}
