/**
 * Restores a repository's issues, pull requests and releases through its forge's API. It keeps no record of its own.
 * After a lost reply it starts another pass, which finds on the forge what was done, just as a second run would.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { withOpenArchive } from "../../../archive/open/open-archive.ts";
import { didNotArrive, type PushResult } from "../../../archive/restore/push-types.ts";
import { withSnapshot } from "../../../archive/restore/snapshot.ts";
import { hasCode } from "../../../base/errors.ts";
import { headTarget } from "../../../git/refs.ts";
import { writerApi } from "../../forges/admin/metadata/api.ts";
import { writers } from "../../forges/admin/metadata/registry.ts";
import type { ForgeWriter, RepositoryWriter, WriterApi } from "../../forges/admin/metadata/writer.ts";
import type { RestoredMetadata } from "../../messages/restore.ts";
import { failureOf } from "../../messages/results.ts";
import { type Host, pathOf } from "../host.ts";
import type { RestoreRequest } from "../request.ts";
import { ArchivedMetadata } from "./archived.ts";
import type { ReceivingRepository, RestoreContext } from "./context.ts";
import { dryWriter } from "./dry-run.ts";
import { type Entry, readEntries } from "./entries.ts";
import { restorePass } from "./pass.ts";
import { References } from "./references.ts";
import { type CodeSnapshot, momentOf, snapshotAt } from "./snapshot.ts";
import { RestoreTally } from "./tally.ts";

/** A restore stops once this many passes in a row have got nothing through, or this many have failed in the same way. */
const maxIdlePasses = { all: 15, alike: 5 };
const defaultRetryDelayMs = 500;

/** Restores to one forge share their pace. */
const apis = new WeakMap<Host, WriterApi>();

export interface MetadataGoal {
  /** The key of the metadata archive. */
  key: string;
  code: CodeSnapshot;
  /** The old forge's id of the repository. */
  id?: string;
  /** Where it is restored to. Without `host`, that has no API. */
  url: string;
  host?: Host;
  receiver: ReceivingRepository;
  /** For a dry run: the repository does not exist yet. */
  isAbsent: boolean;
  /** Called before each write, and in a dry run once if there would be any. */
  beforeWrite(): Promise<void>;
}

/** Throws only if it is interrupted. Any other failure is in the result. */
export async function restoreMetadata(
  goal: MetadataGoal,
  request: RestoreRequest,
): Promise<RestoredMetadata> {
  const tally = new RestoreTally();
  const { location } = request.store.at(goal.key);
  let used: Pick<RestoredMetadata, "snapshot" | "time"> | undefined;
  const skip = (reason: string): undefined =>
    tally.gap("omitted", "issues, pull requests and releases", reason);
  const restore = async (host: Host, forge: ForgeWriter): Promise<void> => {
    const moment = await momentOf(goal.code, request);
    await withOpenArchive({ key: goal.key }, request, async (archive) => {
      if (moment) await archive.loadWhatIsThere(() => 0);
      const number = moment && (await snapshotAt(archive, moment));
      if (moment && !number) return skip("they were first archived after that time");
      await withSnapshot(archive, number, async (snapshot) => {
        used = { snapshot: snapshot.number, time: snapshot.time };
        const archived = await ArchivedMetadata.open(archive, snapshot, goal.id);
        const { force = false, dryRun = false } = request;
        const writer = openWriter(goal, host, forge, request);
        const entries = await readEntries(archived);
        const references = new References(archived.about, entries, forge, goal.url);
        const context = { archived, forge, writer, references, tally, force, dryRun, report: archive.report };
        await restoreInPasses({ ...context, receiver: goal.receiver, trusted: new Map() }, entries, request);
        if (dryRun && tally.writes > 0) await goal.beforeWrite();
      });
    });
  };

  let error: RestoredMetadata["error"];
  try {
    const forge = goal.host && writers[goal.host.forge.name];
    if (forge) await restore(goal.host!, forge);
    else skip("that takes the API of GitHub, GitLab or Gitea, over HTTPS and with a token for it");
  } catch (thrown) {
    if (request.signal?.aborted) throw thrown;
    error = failureOf(thrown);
  }
  const { totals } = tally;
  const isIncomplete = error !== undefined || totals.gaps.some(({ kind }) => kind !== "omitted");
  const status = isIncomplete ? "incomplete" : used ? "restored" : "skipped";
  return { status, location, ...used, ...totals, ...(error && { error }) };
}

/** Whether a second run would have nothing more to write. It cannot bring back a file that the archive lacks. */
export function isFinal({ error, gaps }: RestoredMetadata): boolean {
  return !error && gaps.every(({ kind }) => kind === "omitted" || kind === "missing");
}

/** Returns what a push has shown of the repository, with the `facts` that it cannot show. */
export function receiverOf(
  { updates, extraRefs, head }: PushResult,
  facts: Pick<ReceivingRepository, "isOriginal" | "isPrivate" | "isMoreVisible" | "forge">,
): ReceivingRepository {
  const statuses = new Map<string, "present" | "refused">(extraRefs.map((ref) => [ref, "present"]));
  for (const { ref, old, status } of updates)
    statuses.set(
      ref,
      old === null && (status === "refused" || status === "left-out") ? "refused" : "present",
    );
  return {
    ...facts,
    defaultBranch: headTarget(head)?.replace(/^refs\/heads\//, ""),
    hasBranches: [...statuses].some(([ref, status]) => ref.startsWith("refs/heads/") && status === "present"),
    hasAllRefs: !updates.some(didNotArrive),
    refStatus: (ref) => statuses.get(ref) ?? "absent",
  };
}

function openWriter(
  goal: MetadataGoal,
  host: Host,
  forge: ForgeWriter,
  request: RestoreRequest,
): RepositoryWriter {
  if (!apis.has(host)) apis.set(host, writerApi(host.patientClient, forge.paceOf?.(host.api.base), request));
  const api = apis.get(host)!;
  const afterCheck =
    <A extends unknown[]>(send: (...args: A) => Promise<unknown>) =>
    (...args: A): Promise<unknown> =>
      goal.beforeWrite().then(() => send(...args));
  const checked = {
    ...api,
    write: afterCheck(api.write.bind(api)),
    upload: afterCheck(api.upload.bind(api)),
  };
  const writer = forge.open(checked, pathOf(goal.url));
  if (!request.dryRun) return writer;
  return dryWriter(writer, forge.hasSharedNumbers ? "issues" : "merge-requests", goal.isAbsent);
}

async function restoreInPasses(
  context: RestoreContext,
  entries: Map<string, Entry>,
  { retryDelayMs = defaultRetryDelayMs, signal }: RestoreRequest,
): Promise<void> {
  const { tally, report } = context;
  /** Why each pass has failed since the last write that is known to have worked. */
  let problems: string[] = [];
  for (;;) {
    const writesBefore = tally.writes;
    try {
      return await restorePass(context, entries);
    } catch (error) {
      if (!hasCode(error, "network", "server") || !error.retryable) throw error;
      problems = [...(tally.writes > writesBefore ? [] : problems), error.problem];
      const alike = problems.filter((problem) => problem === error.problem).length;
      if (alike === maxIdlePasses.alike || problems.length === maxIdlePasses.all) throw error;
      report({ kind: "notice", message: `checking what arrived, and going on: ${error.problem}` });
      // The forge may still be at work on the request.
      await sleep(retryDelayMs * 2 ** alike, undefined, { signal });
    }
  }
}
