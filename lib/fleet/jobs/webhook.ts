/**
 * Decides what to do with a webhook delivery: authenticates it, and turns it into a job or into a reason for none.
 */
import { randomUUID } from "node:crypto";
import { decodeText } from "../../base/input.ts";
import { limitError, MiB } from "../../base/limits.ts";
import { printable } from "../../base/text.ts";
import { sha256 } from "../../git/object-id.ts";
import { checkedPush, type Push } from "../../git/push.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { isSelected, matchesOf, specFor, urlToArchive } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { originOf, type SourceSpec } from "../config/source-spec.ts";
import { readPreviousSecret, readSecret, secretValue } from "../credentials/secrets.ts";
import { azure } from "../forges/azure.ts";
import {
  type Delivery,
  type Forge,
  type MetadataChange,
  profileOf,
  type RepositoryInfo,
} from "../forges/forge.ts";
import { forges } from "../forges/registry.ts";
import { payloadBytes } from "../forges/signature.ts";
import type { Job } from "../messages/job.ts";

/** The HTTP status and message to answer with, and details for the log. Only status 202 comes with a job. */
export interface DeliveryOutcome {
  status: 200 | 202 | 400 | 401 | 413;
  message: string;
  job?: Job;
  deliveryId?: string;
  /** The same for a delivery that is sent again, and for no other. */
  onceId?: string;
  forge?: string;
  event?: string;
  /**
   * Set when a delivery seems to come from a configured forge but cannot be used, which suggests a wrong setting.
   */
  isSuspect?: boolean;
  /** The repository that an unauthenticated delivery claims to be about. */
  repository?: string;
}

/** The members of a JSON secret that may hold the webhook secret, best first. */
const secretNames = [/^(packvault)?webhooksecret$/, /secret$/, /^(token|password|value)$/];
const refused: DeliveryOutcome = { status: 401, message: "the request is not authentic" };
// Limits on what is read of an unauthenticated request, which anyone may have sent.
const maxUnauthenticatedBytes = MiB;
const maxUnauthenticatedUrlLength = 2000;

/** Webhook secrets, each named by its reference in the settings, such as `env:NAME`. */
type SecretReferences = ReadonlySet<string | undefined>;

/**
 * Checks a delivery, and returns a job if it is authentic and reports a change to a selected repository. The job carries
 * the payload's pushes. Its run takes their objects, and the latest refs, from the source itself.
 */
export async function checkDelivery(delivery: Delivery, settings: Settings): Promise<DeliveryOutcome> {
  const forge = forges.find((each) => each.recognises(delivery));
  const proven: SecretReferences = forge ? await provenSecrets(forge, delivery, settings) : new Set();
  if (delivery.body.length > settings.limits.maxWebhookBytes) {
    const { message } = limitError("maxWebhookBytes", settings.limits, "the request's size");
    return { status: 413, message, isSuspect: proven.size > 0 };
  }
  if (!forge || proven.size === 0) {
    // A request that no forge recognises may be from Azure DevOps, which sends no telling header without a secret.
    const repository = claimedRepository(forge ?? azure, delivery, settings.sources);
    return { ...refused, forge: forge?.name, repository, isSuspect: repository !== undefined };
  }

  const payload = parsePayload(delivery);
  if (payload === undefined)
    return { status: 400, message: "the body is not JSON", forge: forge.name, isSuspect: true };
  const { name, deliveryId, changed, pushes = [], metadata } = forge.readEvent(delivery, payload);
  const about = { forge: forge.name, event: printable(name, 100), deliveryId };
  const chosen = changed
    ? chooseJob(changed, proven, settings, delivery)
    : metadata && chooseMetadataJob(metadata, forge, proven, settings, delivery);
  if (!chosen) return { ...about, status: 200, message: "this event changes no refs" };
  const outcome = { ...about, ...chosen };
  if (!outcome.job) return outcome;
  const id = deliveryId || randomUUID();
  return {
    ...outcome,
    job: { ...outcome.job, ...(pushes.length > 0 && { pushes: stamped(pushes, id, delivery) }) },
    // The body is part of it, because a forge may use one delivery id for different refs.
    onceId: `${id} ${sha256(delivery.body)}`,
  };
}

/** Gives each push the delivery's id, and the time of receipt if the payload has no time. */
function stamped(pushes: Push[], id: string, { receivedMs }: Delivery): Push[] {
  return pushes.flatMap((push) => checkedPush({ ...push, id, time: push.time ?? receivedMs }) ?? []);
}

/** Returns the references of the configured secrets that the delivery proves its sender knows. */
async function provenSecrets(
  forge: Forge,
  delivery: Delivery,
  settings: Settings,
): Promise<SecretReferences> {
  const { env, sources, webhookSecret } = settings;
  const references = [...new Set([webhookSecret, ...sources.map((spec) => spec.webhookSecret)])];
  // Three rounds: the cached value; a fresh one, in case it was rotated; and the one before a recent rotation, in
  // case the forge does not have the new one yet.
  const readers = [
    (reference: string) => readSecret(reference, env),
    (reference: string) => readSecret(reference, env, true),
    (reference: string) => readPreviousSecret(reference, env),
  ];
  const failures: unknown[] = [];
  for (const read of readers) {
    const isProven = await Promise.all(
      references.map(async (reference) => {
        try {
          const text = reference && (await read(reference));
          return Boolean(text && forge.isAuthentic(delivery, secretValue(text, secretNames, "secret")));
        } catch (error) {
          // One unreadable secret must not block the source specs that have another.
          failures.push(error);
          return false;
        }
      }),
    );
    if (isProven.includes(true)) return new Set(references.filter((_, at) => isProven[at]));
  }
  if (failures.length > 0) throw failures[0];
  return new Set();
}

/** Returns a job for the changed repository, if a source spec selects it and that spec's secret was proven. */
function chooseJob(
  changed: RepositoryInfo,
  proven: SecretReferences,
  settings: Settings,
  { receivedMs }: Delivery,
): DeliveryOutcome {
  const isProven = (spec: SourceSpec): boolean => proven.has(spec.webhookSecret ?? settings.webhookSecret);
  const found = candidates(changed, settings.sources.filter(isProven)).flatMap((repository) =>
    matchesOf(settings.sources, repository).map((match) => ({ repository, match })),
  );
  // Forges turn a hook off after a few errors, so an event that is of no use still gets a 200.
  if (found.length === 0) {
    const named = printable(repositoryAt(changed.url)[0]?.url ?? "the repository", 300);
    return { status: 200, message: `${named} is under no configured source`, isSuspect: true };
  }
  const allowed = found.filter(({ match }) => isProven(match.spec));
  if (allowed.length === 0) return { ...refused, isSuspect: true };
  const chosen = allowed.find(({ match }) => isSelected(match, changed));
  if (!chosen) return { status: 200, message: "the source's filters leave this repository out" };
  const repository = urlToArchive(chosen.repository, chosen.match);
  const profile = profileOf(changed, repository);
  return {
    status: 202,
    message: "queued",
    job: { repository, ...(profile && { sighting: { profile, atMs: receivedMs, isDelivered: true } }) },
  };
}

/** Returns a metadata job if `chooseJob` selects the repository, and its source spec asks for its metadata. */
function chooseMetadataJob(
  { repository: changed, named }: MetadataChange,
  forge: Forge,
  proven: SecretReferences,
  settings: Settings,
  delivery: Delivery,
): DeliveryOutcome | undefined {
  const { job, ...outcome } = chooseJob(changed, proven, settings, delivery);
  const spec = job && specFor(settings.sources, parseRepository(job.repository));
  // `hasMetadata` would bring each forge's reader into the webhook's bundle.
  if (!spec || !(spec.metadata ?? settings.metadata) || (spec.forge ?? forge.name) !== forge.name)
    return undefined;
  return { ...outcome, job: { repository: job.repository, metadata: { named } } };
}

/**
 * Returns the repository that an unauthenticated delivery names, if it is under a source spec. Such a delivery
 * probably comes from a forge with the wrong secret, and not from a stranger.
 */
function claimedRepository(
  forge: Forge,
  delivery: Delivery,
  specs: readonly SourceSpec[],
): string | undefined {
  if (delivery.body.length > maxUnauthenticatedBytes) return undefined;
  const { changed } = forge.readEvent(delivery, parsePayload(delivery));
  if (!changed || (changed.url ?? changed.path ?? "").length > maxUnauthenticatedUrlLength) return undefined;
  return candidates(changed, specs).find((repository) => matchesOf(specs, repository).length > 0)?.url;
}

/** Returns the delivery's JSON, or undefined if it is not valid. */
function parsePayload(delivery: Delivery): unknown {
  try {
    // Bitbucket Data Center's test request has no body.
    return JSON.parse(decodeText(payloadBytes(delivery)).trim() || "{}");
  } catch {
    return undefined;
  }
}

/** Parses an HTTP URL into a list of one repository. Anything else gives an empty list. */
function repositoryAt(url: string | undefined): Repository[] {
  try {
    return url && /^https?:\/\//i.test(url) ? [parseRepository(url)] : [];
  } catch {
    return [];
  }
}

/** Returns the repositories that a payload may mean. A path without a URL is tried on the server of each spec. */
function candidates({ url, alias, path }: RepositoryInfo, specs: readonly SourceSpec[]): Repository[] {
  if (url || !path) return [url, alias].flatMap(repositoryAt);
  const roots = specs.map(({ address }) => /^(.+)\/scm\//.exec(address.url)?.[1] ?? originOf(address));
  return [...new Set(roots)].flatMap((root) => repositoryAt(`${root}/${path}`));
}
