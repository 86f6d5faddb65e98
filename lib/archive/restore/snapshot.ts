/** What every kind of restore does with its snapshot: opens it, checks its refs and objects, and reports on it. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { count, printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { LocalObjects } from "../../pack/read/local-objects.ts";
import { Reachable } from "../../pack/read/reachable.ts";
import { entryOfSnapshot, latestSnapshotNumber, snapshotNumberOf } from "../log/copied.ts";
import { hasExpiredAny, isExpired } from "../log/expiry.ts";
import { tipsOf } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { RestoreOptions } from "../open/options.ts";
import type { Gap, RestoreResult } from "../open/results.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";
import { type OpenSnapshot, openSnapshot } from "../snapshots/open-snapshot.ts";
import type { RestoredLfs } from "./lfs.ts";
import { formerWithRefs } from "./recreation.ts";

/** What a restore wrote of a snapshot. */
export interface WrittenSnapshot {
  /** The size of the packs, or of the bundle. */
  bytes: number;
  /** The shallow commits that were written. */
  shallow: Oid[];
  lfs: RestoredLfs;
}

/**
 * Loads the archive, and runs `work` on the snapshot that `at` names. It runs `work` again if another run replaced
 * and swept the snapshot's packs meanwhile.
 */
export async function withSnapshot<T>(
  archive: OpenArchive,
  at: RestoreOptions["at"],
  work: (snapshot: OpenSnapshot) => Promise<T>,
): Promise<T> {
  const lostEnd = await archive.loadWhatIsThere((error) => {
    if (!hasCode(error, "store") || error.retryable) throw error;
    archive.warn(`A lost end of the log might go unnoticed: ${error.message}`);
    return 0;
  });
  if (lostEnd) assertBeforeEnd(archive, at, lostEnd);
  const { snapshot, lost, interim } = archive.state;
  const latest = latestSnapshotNumber(archive.state);
  if (at === undefined && snapshot && interim) {
    archive.warn(
      isExpired(archive.state, interim.number)
        ? `What came after snapshot ${latest} has expired, or was never copied here`
        : `A run has not finished, so there are pushes after snapshot ${latest}. packvault log lists them`,
    );
  }
  if (at === undefined && snapshot && lost.snapshots.some((number) => number > snapshot.number))
    archive.warn(`What came after snapshot ${latest} was lost to damage`);
  return archive.retrying(async () => work(await openSnapshot(archive, at)));
}

/** For a log that has lost its end: throws unless `at` is certain to name a snapshot from before the loss. */
function assertBeforeEnd(archive: OpenArchive, at: RestoreOptions["at"], lostEnd: PackvaultError): void {
  const { state } = archive;
  const latest = latestSnapshotNumber(state);
  if (
    at instanceof Date
      ? at <= new Date(state.time!)
      : at && (entryOfSnapshot(state, at) ?? Infinity) <= state.entry
  )
    return archive.warn(`This snapshot is spared, but ${lostEnd.message}`);
  throw new PackvaultError("damaged", lostEnd.problem, {
    remedy: `Run packvault repair${latest ? `, or restore an older state with --at ${latest}` : ""}.`,
  });
}

/**
 * Warns if a snapshot has no refs, and names another. A source that was deleted and created again gives such a
 * snapshot, and its owner seldom wants that one.
 */
export async function warnIfEmpty(archive: OpenArchive, snapshot: OpenSnapshot): Promise<void> {
  const advice = tipsOf(snapshot.view).length === 0 && (await adviceForEmpty(archive, snapshot));
  if (advice) archive.warn(`Snapshot ${snapshot.number} has no refs. ${advice}`);
}

/**
 * Says which snapshot to restore in place of an empty one: the last before it with a ref that `counts`, or else the
 * first after it. Returns undefined if neither the source nor an earlier one of its name has had such a ref.
 */
export async function adviceForEmpty(
  archive: OpenArchive,
  empty: OpenSnapshot,
  counts: (ref: RefName) => boolean = () => true,
): Promise<string | undefined> {
  const {
    key,
    state,
    options: { store },
  } = archive;
  const former = await formerWithRefs(store, key, state);
  if (former)
    return `A deleted repository had this name: restore ${printable(store.at(former.key).location)}, or push it with --at ${former.snapshot}.`;
  const { lost } = state;
  let isAllKnown = !hasExpiredAny(state);
  let later: string | undefined;
  for await (const { number, time, view, isUndated } of keptSnapshots(archive)) {
    if (!view || lost.snapshots.includes(number)) isAllKnown = false;
    else if ([...view.refs.keys()].some(counts)) {
      const shown = snapshotNumberOf(state, number);
      const choice = `snapshot ${shown}${isUndated ? "" : ` (${time})`}: choose it with --at ${shown}.`;
      if (number < empty.entry) return `The last that had any is ${choice}`;
      later = `The next that has any is ${choice}`;
    }
  }
  return later ?? (isAllKnown ? undefined : "No other snapshot that still restores has any.");
}

/**
 * Returns the objects that a snapshot reaches, and throws `damaged` if any is missing. `damage` is what was found
 * while copying the packs. It gives only warnings if the snapshot is whole.
 */
export function walkSnapshot(
  archive: OpenArchive,
  { number, view }: OpenSnapshot,
  objects: LocalObjects,
  damage: readonly PackvaultError[],
): Reachable {
  const reachable = new Reachable(objects);
  const missing = reachable.walk(tipsOf(view), view.shallow);
  if (missing.length > 0) {
    const problem = `snapshot ${number} lacks at least ${count(missing.length, "object")}, such as ${missing[0]}`;
    throw new PackvaultError("damaged", damage[0] ? `${problem}, because ${damage[0].message}` : problem, {
      remedy: damage[0] ? undefined : "Run packvault repair.",
    });
  }
  for (const { message } of damage) archive.warn(`This snapshot is whole, but ${message}`);
  return reachable;
}

/** Builds the result of a restore, with the gaps in what was written. */
export function restoreResult(
  archive: OpenArchive,
  { number, time, view }: OpenSnapshot,
  destination: string,
  written: WrittenSnapshot,
  otherGaps: readonly Gap[] = [],
): RestoreResult {
  const commits = written.shallow.filter((id) => archive.state.shallowSource.includes(id));
  return {
    ...archive.located,
    snapshot: number,
    time,
    destination,
    head: view.head,
    refs: view.refs.size,
    bytes: written.bytes,
    lfsObjects: written.lfs.objects.length,
    gaps: [
      ...written.lfs.gaps,
      ...(commits.length > 0 ? [{ kind: "shallow-source" as const, commits }] : []),
      ...otherGaps,
    ],
  };
}
