/** Finds one snapshot by its number or time, and reads its refs. */
import { PackvaultError } from "../../base/errors.ts";
import { entryOfSnapshot, lastSnapshotEntry, snapshotNumberOf } from "../log/copied.ts";
import { damaged, ignoreDamage } from "../log/document.ts";
import { isExpired, isForgotten, keptAround } from "../log/expiry.ts";
import { requireEntry, stateAt } from "../log/log.ts";
import { loggedView, type State, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { keptSnapshots } from "./kept-snapshots.ts";
import { correctedTimes } from "./times.ts";

const seeLog = "packvault log lists the snapshots.";

export interface OpenSnapshot {
  /** The number by which users know it. */
  number: number;
  /** The number of its log entry, which only in a copy can be another. */
  entry: number;
  time: string;
  view: View;
  /** It lies between two lost log entries, so a change that one made and the other undid does not show. */
  isInferred?: boolean;
}

type FoundSnapshot = Omit<OpenSnapshot, "number">;

/**
 * Opens the snapshot that `at` names: the one with that number, the last at or before that time, or by default the
 * latest. A time never names a snapshot that is out of order. Throws `not-found` if there is none or it has expired, and `damaged` if it is lost.
 */
export async function openSnapshot(
  archive: OpenArchive,
  at: number | Date | undefined,
): Promise<OpenSnapshot> {
  const { state } = archive;
  if (at !== undefined && !isNumberOrTime(at)) {
    throw new PackvaultError("usage", `${String(at)} is neither a snapshot's number nor a time`, {
      remedy: seeLog,
    });
  }
  if (isForgotten(state))
    throw notFound("this repository was forgotten, so no snapshot restores", "A copy may still have it.");
  if (!state.snapshot && (at === undefined || !state.interim)) throw noLatest(archive);
  const wanted = typeof at === "number" ? entryOfSnapshot(state, at) : at;
  if (typeof at === "number" && wanted === undefined) throw notFound(`there is no snapshot ${at}`, seeLog);
  const found = await findSnapshot(archive, wanted);
  assertKept(state, found.entry);
  const number = snapshotNumberOf(state, found.entry);
  if (found.isInferred) {
    archive.warn(
      `Snapshot ${number} lies between two lost log entries. If one of them changed a ref and the other changed it back, that change does not show`,
    );
  }
  return { ...found, number };
}

/** Finds a snapshot by its log entry or time. */
async function findSnapshot(archive: OpenArchive, at: number | Date | undefined): Promise<FoundSnapshot> {
  const { state } = archive;
  const times = at instanceof Date ? await correctedTimes(archive, at) : new Map<number, string>();
  const latest = state.snapshot && {
    entry: state.snapshot.number,
    time: times.get(state.snapshot.number) ?? state.snapshot.time,
  };
  const isLatest =
    latest &&
    (at instanceof Date
      ? at >= new Date(latest.time) && !state.interim
      : (at ?? latest.entry) === latest.entry);
  if (isLatest) return { ...latest, view: state };
  const isLogRegular =
    state.lost.entries.length + times.size === 0 && !(at instanceof Date && state.timeFell);
  return (
    (isLogRegular ? await fromCheckpoint(archive, at!).catch(ignoreDamage) : undefined) ??
    byRewinding(archive, at!, times)
  );
}

function isNumberOrTime(at: number | Date): boolean {
  return at instanceof Date ? !Number.isNaN(at.getTime()) : Number.isSafeInteger(at) && at > 0;
}

/**
 * Opens a snapshot the quick way: finds its log entry, by binary search for a time, and replays the log from the
 * checkpoint before it. This needs a log with no lost entries, and for a time one whose times never fall.
 * Returns undefined if a time leads to a snapshot that is out of order.
 */
async function fromCheckpoint(
  { store, state }: OpenArchive,
  at: number | Date,
): Promise<FoundSnapshot | undefined> {
  let number = typeof at === "number" ? at : 0;
  for (let above = state.entry + 1; at instanceof Date && above - number > 1;) {
    const middle = Math.floor((number + above) / 2);
    if (new Date((await requireEntry(store, middle)).entry.time) <= at) number = middle;
    else above = middle;
  }
  if (number > state.entry) throw noSnapshot(state, at, state);
  const found = await stateAt(store, number);
  if (at instanceof Date && found.interim?.outOfOrder) return undefined;
  const snapshot = found.interim ?? found.snapshot;
  if (!snapshot || (typeof at === "number" && snapshot.number !== at)) throw noSnapshot(state, at, found);
  assertKept(state, snapshot.number);
  const own = snapshot.number === number ? found : await stateAt(store, snapshot.number);
  return { entry: snapshot.number, time: snapshot.time, view: own.interim ? loggedView(own) : own };
}

/** Opens a snapshot by undoing the log from its end, which works despite lost entries and wrong clocks. */
async function byRewinding(
  archive: OpenArchive,
  at: number | Date,
  times: Map<number, string>,
): Promise<FoundSnapshot> {
  const shown = (entry: number): number => snapshotNumberOf(archive.state, entry);
  let undated: number | undefined;
  let next: number | undefined;
  for await (const { number, time, view, isUndated, isInferred, isOutOfOrder } of keptSnapshots(archive, {
    times,
    // A time must not lead past an expired snapshot to an earlier one.
    withExpired: at instanceof Date,
  })) {
    if (at instanceof Date && isOutOfOrder) continue;
    if (at instanceof Date ? new Date(time) > at : number !== at) {
      undated = at instanceof Date && isUndated ? number : undefined;
      next = number;
      continue;
    }
    if (next && times.has(next))
      archive.warn(
        `A wrong clock dated snapshot ${shown(next)}, so it may be meant in place of snapshot ${shown(number)}`,
      );
    if (undated) {
      throw new PackvaultError(
        "damaged",
        `the time of snapshot ${shown(undated)} is lost, so it or ${shown(number)} may be meant`,
        {
          remedy: "Give one of those numbers.",
        },
      );
    }
    if (isExpired(archive.state, number)) assertKept(archive.state, number);
    if (!view) throw damaged(`the log no longer gives snapshot ${shown(number)}`);
    return { entry: number, time, view, isInferred };
  }
  if (typeof at === "number") assertKept(archive.state, at);
  throw noSnapshot(archive.state, at);
}

/** Throws if the snapshot in this log entry has expired or is lost. */
function assertKept(state: State, entry: number): void {
  const shown = (each: number): number => snapshotNumberOf(state, each);
  const number = shown(entry);
  if (isExpired(state, entry)) {
    const { before, after } = keptAround(state, entry);
    const remedy = !before
      ? `So have all before ${shown(after)}.`
      : after > lastSnapshotEntry(state)
        ? `The newest that is kept is ${shown(before)}.`
        : `The nearest that are kept are ${shown(before)} and ${shown(after)}.`;
    throw notFound(`snapshot ${number} has expired`, remedy);
  }
  if (state.lost.snapshots.includes(entry)) {
    throw new PackvaultError("damaged", `snapshot ${number} was lost to damage`, {
      remedy: "Restore another with --at; packvault log lists them.",
    });
  }
}

function noLatest({ state: { lost }, updateCommand }: OpenArchive): PackvaultError {
  if (lost.snapshots.length === 0)
    return notFound("this archive has no whole snapshot yet", `Run ${updateCommand} to finish the first.`);
  return new PackvaultError("damaged", "every snapshot was lost to damage", {
    remedy: `Run ${updateCommand} to make a new one.`,
  });
}

function noSnapshot(state: State, at: number | Date, before?: State): PackvaultError {
  if (at instanceof Date) return notFound(`there is no snapshot at or before ${at.toISOString()}`, seeLog);
  return notFound(
    `there is no snapshot ${snapshotNumberOf(state, at)}`,
    before?.snapshot ? `The last before it is ${snapshotNumberOf(state, before.snapshot.number)}.` : seeLog,
  );
}

function notFound(problem: string, remedy: string): PackvaultError {
  return new PackvaultError("not-found", problem, { remedy });
}
