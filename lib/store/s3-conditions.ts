// Services other than S3 get conditional writes wrong in two ways. Some take If-None-Match and ignore it,
// and some refuse If-Match unless the ETag is without its quotes.
import { PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { probeKey } from "./keys.ts";
import type { Store } from "./store.ts";

type Condition = { IfNoneMatch: "*" } | { IfMatch: string };

/** Where to probe. It is the folder being written to, since a role may have no rights outside archives. */
export interface ProbeSite {
  store: Pick<Store, "location" | "stat" | "delete">;
  /** Writes on a condition, and says whether the service accepted. */
  put(key: string, data: Buffer, condition: Condition): Promise<boolean>;
}

const probeText = Buffer.from("packvault writes this file to test conditional writes. It may be deleted.\n");
const wrongETag = "0".repeat(32);

const buckets = new Map<string, Conditions>();

/** What this process has learnt of a bucket. A function opens its store anew for each invocation. */
export function conditionsOf(endpoint: string, bucket: string): Conditions {
  const id = `${bucket} ${endpoint}`;
  if (!buckets.has(id)) buckets.set(id, new Conditions());
  return buckets.get(id)!;
}

export class Conditions {
  private readonly refusesExistingKey = untilAnswered(probeCreateOnly);
  private readonly needsBareETags = untilAnswered(probeETags);
  private sendsBareETags = false;

  /** Throws if the service lets a create-only write replace a file. The log's commit point rests on that. */
  async requireCreateOnly(site: ProbeSite): Promise<void> {
    if (await this.refusesExistingKey(site)) return;
    throw unsafeStore(site, "ignores If-None-Match, so runs at the same time would lose snapshots");
  }

  /** Finds out which form of an ETag the service takes in If-Match. */
  async learnETagForm(site: ProbeSite): Promise<void> {
    this.sendsBareETags = await this.needsBareETags(site);
  }

  ifMatch(version: string): string {
    return this.sendsBareETags ? unquoted(version) : version;
  }
}

/** Whether a key that exists is refused. If an earlier process left the file, one request shows it. */
async function probeCreateOnly(site: ProbeSite): Promise<boolean> {
  if (!(await createProbe(site)) || !(await createProbe(site))) return true;
  // Alone in its folder, the file would be listed as an archive. A function may not delete, but writes a status.
  await site.store.delete(probeKey).catch(() => {});
  return false;
}

/** Whether ETags must go without quotes. HTTP calls those malformed, so a wrong one must be seen to fail. */
async function probeETags(site: ProbeSite): Promise<boolean> {
  const accepts = (IfMatch: string): Promise<boolean> => site.put(probeKey, probeText, { IfMatch });
  await createProbe(site);
  const version = (await site.store.stat(probeKey))?.version ?? wrongETag;
  if (await accepts(version)) return false;
  if (!(await accepts(unquoted(version))))
    throw unsafeStore(site, "refuses If-Match even for the current ETag");
  if (await accepts(wrongETag))
    throw unsafeStore(site, "refuses If-Match with quotes, and ignores it without");
  return true;
}

function createProbe(site: ProbeSite): Promise<boolean> {
  return site.put(probeKey, probeText, { IfNoneMatch: "*" });
}

function unquoted(etag: string): string {
  return etag.replace(/^"(.+)"$/, "$1");
}

function unsafeStore({ store }: ProbeSite, fault: string): PackvaultError {
  return new PackvaultError("store", `cannot write to ${printable(store.location)}: the service ${fault}`, {
    remedy:
      "Use a service or version that honours conditional writes, or a directory. Restoring still works.",
  });
}

/** Shares one probe among all callers, and keeps its answer. A probe that throws has given none. */
function untilAnswered(probe: (site: ProbeSite) => Promise<boolean>): typeof probe {
  let answer: Promise<boolean> | undefined;
  return (site) =>
    (answer ??= probe(site).catch((error: unknown) => {
      answer = undefined;
      throw error;
    }));
}
