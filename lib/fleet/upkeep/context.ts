/** What the upkeep of all the archives shares, in one run or invocation. */
import { listArchives } from "../../archive/log/location.ts";
import { messageOf } from "../../base/errors.ts";
import type { Store } from "../../store/store.ts";
import { openReplica } from "../credentials/replica.ts";
import type { NoticeContext } from "../health/notify.ts";
import { type ListedArchive, withStatuses } from "./each-archive.ts";

export interface UpkeepContext extends NoticeContext {
  startedMs: number;
  /** Whether `store` is itself the replica, so that nothing is copied. The functions leave that to fail as a mistake. */
  isReplica?: boolean;
  /** Resolves to undefined if no replica is set. */
  replica(): Promise<Store | undefined>;
}

export function upkeepContext(context: Omit<UpkeepContext, "startedMs" | "replica">): UpkeepContext {
  let replica: Promise<Store | undefined> | undefined;
  return { ...context, startedMs: Date.now(), replica: () => (replica ??= openReplica(context.settings)) };
}

/** Returns the keys in the replica, or undefined if there is none or it cannot be listed. Each copy then says why. */
export async function copiedKeys(context: UpkeepContext): Promise<string[] | undefined> {
  try {
    const replica = context.isReplica ? undefined : await context.replica();
    return replica && (await listArchives(replica));
  } catch (error) {
    context.monitor.log("warn", `the replica cannot be listed: ${messageOf(error)}`);
    return undefined;
  }
}

export interface ArchiveToKeep extends ListedArchive {
  /** Whether its status notes a copy that the replica lacks, so that its upkeep is due at once. */
  isCopyMissing: boolean;
}

/** Returns the archives that are in either store, in the order of their keys. */
export async function archivesToKeep(context: UpkeepContext): Promise<ArchiveToKeep[]> {
  const { store, settings } = context;
  const [own, copied] = await Promise.all([listArchives(store), copiedKeys(context)]);
  const inReplica = copied && new Set(copied);
  const archives = await withStatuses(store, [...new Set([...own, ...(copied ?? [])])].sort());
  return archives.map((archive) => {
    const note = archive.status?.replica;
    const isNoted = note !== undefined && note.location === settings.replica.location && !note.isEmpty;
    // A damaged archive is not copied, so a job would change nothing.
    const isSound = archive.status?.lastVerification?.ok !== false;
    return { ...archive, isCopyMissing: isNoted && isSound && inReplica?.has(archive.key) === false };
  });
}
