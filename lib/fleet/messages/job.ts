/** The jobs, which ask for one repository to be archived or for its upkeep, and how to read and write them as JSON. */
import { isArchiveKey } from "../../archive/log/location.ts";
import { checkedProfile, type IdentifiedProfile } from "../../archive/log/profile.ts";
import { PackvaultError } from "../../base/errors.ts";
import { jsonOrUndefined } from "../../base/json.ts";
import { checkedPush, type Push } from "../../git/push.ts";
import { parseRepository } from "../../remote/repository.ts";

/** What a listing or a delivery said of a job's repository. */
export interface Sighting {
  profile: IdentifiedProfile;
  atMs: number;
  /** Set if it is from a delivery, which anyone who knows the webhook's secret may have written. */
  isDelivered?: true;
}

/** An issue, a pull request or a merge request, as forges/metadata/layout.ts names it. */
export interface NamedItem {
  folder: "issues" | "merge-requests";
  number: number;
}

/** What a job for a repository's issues, pull requests and releases says. */
export interface MetadataRequest {
  /** Set for webhooks' events, with the items that they name. */
  named?: NamedItem[];
  /** When it came due. Set if any run after that time serves as well, and the schedule makes up for its loss. */
  dueMs?: number;
  /** Set while it waits for a rate limit, until this time. */
  resumeMs?: number;
}

/** A queue message's body, and a direct invocation's event. */
export interface Job {
  repository: string;
  /** Set for a wiki. A forge lists a wiki that was never created, so its absence is not a failure. */
  optional?: boolean;
  /** How many invocations have already worked on this job. A large fetch continues over several. */
  hop?: number;
  /** What webhooks reported, in the order of arrival. */
  pushes?: Push[];
  /** When the first of `pushes` was queued. Absent from the webhook's own message, whose time SQS records. */
  deliveredMs?: number;
  /** The activity mark that the forge's listing showed. It is stored once the job succeeds. */
  mark?: string;
  /** Set in the push queue, for a job that one brief run did not finish. */
  long?: boolean;
  sighting?: Sighting;
  /** The key of an archive whose repository the forge no longer lists. The job only records what became of it. */
  missing?: string;
  /** Set for a metadata job, which leaves the git data alone. False keeps a job for git data from leading to one. */
  metadata?: MetadataRequest | false;
}

export type MetadataJob = Pick<Job, "repository" | "hop"> & { metadata: MetadataRequest };

/** A message of the upkeep queue. The job finds out for itself what is due. */
export interface UpkeepJob {
  /** The archive's key. */
  archive: string;
  hop?: number;
}

/** The most that a message's pushes may take. Services that imitate SQS still limit a message to 256 KiB. */
const maxPushesBytes = 200_000;
const maxMarkLength = 100;
const maxNamedItems = 1000;

/** Returns the job in a JSON value, without unknown or unusable fields. Throws unless it names a valid repository. */
export function readJob(json: unknown): Job {
  const { repository, optional, hop, pushes, deliveredMs, mark, long, sighting, missing, metadata } = (json ??
    {}) as Record<string, unknown>;
  if (typeof repository !== "string") {
    throw new PackvaultError("usage", "the job names no repository", {
      remedy: 'Send {"repository": "<url>"}.',
    });
  }
  const { url } = parseRepository(repository);
  const hops = typeof hop === "number" && hop > 0 && { hop };
  if (metadata) return { repository, ...hops, metadata: readMetadataRequest(metadata) };
  const checked = Array.isArray(pushes) ? pushes.flatMap((push) => checkedPush(push ?? {}) ?? []) : [];
  return {
    repository,
    ...(optional === true && { optional }),
    ...hops,
    ...(checked.length > 0 && { pushes: checked }),
    ...(checked.length > 0 && typeof deliveredMs === "number" && deliveredMs > 0 && { deliveredMs }),
    ...(typeof mark === "string" && mark.length <= maxMarkLength && { mark }),
    ...(long === true && { long }),
    ...readSighting(sighting, url),
    ...(typeof missing === "string" && isArchiveKey(missing) && { missing }),
    ...(metadata === false && { metadata }),
  };
}

/** Takes `true` for a request with no fields. */
function readMetadataRequest(json: unknown): MetadataRequest {
  const { named, dueMs, resumeMs } = json as Record<string, unknown>;
  const items =
    Array.isArray(named) &&
    named.flatMap((item: Partial<NamedItem> | null) => checkedItem(item?.folder, item?.number));
  return {
    ...(items && { named: items.slice(0, maxNamedItems) }),
    ...(typeof dueMs === "number" && { dueMs }),
    ...(Number.isSafeInteger(resumeMs) && { resumeMs: resumeMs as number }),
  };
}

/** Returns a list of one item, or an empty one if the values cannot name an item. */
export function checkedItem(folder: unknown, number: unknown): NamedItem[] {
  const isNumber = typeof number === "number" && Number.isSafeInteger(number) && number > 0;
  return isNumber && (folder === "issues" || folder === "merge-requests") ? [{ folder, number }] : [];
}

function readSighting(json: unknown, url: string): Pick<Job, "sighting"> {
  const { profile: fields, atMs, isDelivered } = (json ?? {}) as Partial<Sighting>;
  const profile = checkedProfile({ ...fields, url });
  if (!profile || typeof atMs !== "number") return {};
  return { sighting: { profile, atMs, ...(isDelivered && { isDelivered: true }) } };
}

export function isMetadataJob(job: Job): job is MetadataJob {
  return Boolean(job.metadata);
}

/** Like `readJob`, for the text of a queue message. */
export function parseJob(body: string): Job {
  return readJob(jsonOrUndefined(body));
}

export function parseUpkeepJob(body: string): UpkeepJob {
  const { archive, hop } = (jsonOrUndefined(body) ?? {}) as Record<string, unknown>;
  if (typeof archive !== "string" || !isArchiveKey(archive)) {
    throw new PackvaultError("usage", "the job names no archive", {
      remedy: 'Send {"archive": "<host>/<owner>/<name>.git"}.',
    });
  }
  return { archive, ...(typeof hop === "number" && hop > 0 && { hop }) };
}

/** Returns the text of a job's message. */
export function formatJob(job: Job | UpkeepJob): string {
  return jsonOf(job);
}

/** Divides a job's pushes, in their order, among as many copies of it as it takes for each to fit in a message. */
export function splitJob(job: Job): Job[] {
  const parts: Push[][] = [];
  let freeBytes = 0;
  for (const push of job.pushes ?? []) {
    const bytes = Buffer.byteLength(jsonOf(push)) + 1;
    if (bytes > freeBytes) {
      parts.push([]);
      freeBytes = maxPushesBytes;
    }
    parts.at(-1)!.push(push);
    freeBytes -= bytes;
  }
  return parts.length > 1 ? parts.map((pushes) => ({ ...job, pushes })) : [job];
}

/** Also escapes the two characters that JSON allows and SQS refuses. A ref's or a pusher's name may hold them. */
function jsonOf(value: Job | UpkeepJob | Push): string {
  return JSON.stringify(value).replace(
    /[\ufffe\uffff]/g,
    (found) => `\\u${found.charCodeAt(0).toString(16)}`,
  );
}
