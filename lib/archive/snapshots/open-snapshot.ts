/** Finds one snapshot by its number or time, and reads its refs. */
import { PackvaultError } from "../../base/errors.ts";
import { damaged, ignoreDamage } from "../log/document.ts";
import { isExpired, isForgotten, keptAround } from "../log/expiry.ts";
import { requireEntry, stateAt } from "../log/log.ts";
import { loggedView, type State, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { keptSnapshots } from "./kept-snapshots.ts";
import { correctedTimes } from "./times.ts";

const seeLog = "packvault log lists the snapshots.";

export interface OpenSnapshot {
  number: number;
  time: string;
  view: View;
  /** It lies between two lost log entries, so a change that one made and the other undid does not show. */
  isInferred?: boolean;
}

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
  if (!state.snapshot && (at === undefined || !state.interim)) throw noLatest(state);
  const times = at instanceof Date ? await correctedTimes(archive, at) : new Map<number, string>();
  const latest = state.snapshot && {
    ...state.snapshot,
    time: times.get(state.snapshot.number) ?? state.snapshot.time,
  };
  const isLatest =
    latest &&
    (at instanceof Date
      ? at >= new Date(latest.time) && !state.interim
      : (at ?? latest.number) === latest.number);
  const isLogRegular =
    state.lost.entries.length + times.size === 0 && !(at instanceof Date && state.timeFell);
  const opened: OpenSnapshot = isLatest
    ? { ...latest, view: state }
    : ((isLogRegular ? await fromCheckpoint(archive, at!).catch(ignoreDamage) : undefined) ??
      (await byRewinding(archive, at!, times)));
  assertKept(state, opened.number);
  if (opened.isInferred) {
    archive.warn(
      `Snapshot ${opened.number} lies between two lost log entries. If one of them changed a ref and the other changed it back, that change does not show`,
    );
  }
  return opened;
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
): Promise<OpenSnapshot | undefined> {
  let number = typeof at === "number" ? at : 0;
  for (let above = state.entry + 1; at instanceof Date && above - number > 1;) {
    const middle = Math.floor((number + above) / 2);
    if (new Date((await requireEntry(store, middle)).entry.time) <= at) number = middle;
    else above = middle;
  }
  if (number > state.entry) throw noSnapshot(at, state);
  const found = await stateAt(store, number);
  if (at instanceof Date && found.interim?.outOfOrder) return undefined;
  const snapshot = found.interim ?? found.snapshot;
  if (!snapshot || (typeof at === "number" && snapshot.number !== at)) throw noSnapshot(at, found);
  assertKept(state, snapshot.number);
  const own = snapshot.number === number ? found : await stateAt(store, snapshot.number);
  return { number: snapshot.number, time: snapshot.time, view: own.interim ? loggedView(own) : own };
}

/** Opens a snapshot by undoing the log from its end, which works despite lost entries and wrong clocks. */
async function byRewinding(
  archive: OpenArchive,
  at: number | Date,
  times: Map<number, string>,
): Promise<OpenSnapshot> {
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
      archive.warn(`A wrong clock dated snapshot ${next}, so it may be meant in place of snapshot ${number}`);
    if (undated) {
      throw new PackvaultError(
        "damaged",
        `the time of snapshot ${undated} is lost, so it or ${number} may be meant`,
        {
          remedy: "Give one of those numbers.",
        },
      );
    }
    if (isExpired(archive.state, number)) assertKept(archive.state, number);
    if (!view) throw damaged(`the log no longer gives snapshot ${number}`);
    return { number, time, view, isInferred };
  }
  if (typeof at === "number") assertKept(archive.state, at);
  throw noSnapshot(at);
}

/** Throws if snapshot `number` has expired or is lost. */
function assertKept(state: State, number: number): void {
  if (isExpired(state, number)) {
    const { before, after } = keptAround(state, number);
    const remedy = before
      ? `The nearest that are kept are ${before} and ${after}.`
      : `The oldest that is kept is ${after}.`;
    throw notFound(`snapshot ${number} has expired`, remedy);
  }
  if (state.lost.snapshots.includes(number)) {
    throw new PackvaultError("damaged", `snapshot ${number} was lost to damage`, {
      remedy: "Restore another with --at; packvault log lists them.",
    });
  }
}

function noLatest({ lost }: State): PackvaultError {
  if (lost.snapshots.length === 0)
    return notFound("this archive has no whole snapshot yet", "Run packvault archive to finish the first.");
  return new PackvaultError("damaged", "every snapshot was lost to damage", {
    remedy: "Run packvault archive to make a new one.",
  });
}

function noSnapshot(at: number | Date, before?: State): PackvaultError {
  if (at instanceof Date) return notFound(`there is no snapshot at or before ${at.toISOString()}`, seeLog);
  return notFound(
    `there is no snapshot ${at}`,
    before?.snapshot ? `The last before it is ${before.snapshot.number}.` : seeLog,
  );
}

function notFound(problem: string, remedy: string): PackvaultError {
  return new PackvaultError("not-found", problem, { remedy });
}
