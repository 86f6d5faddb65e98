/** Chooses the snapshot of a metadata archive that goes with a restore of the code. */
import { entryOfSnapshot, snapshotNumberOf } from "../../../archive/log/copied.ts";
import { isExpired } from "../../../archive/log/expiry.ts";
import { type OpenArchive, withOpenArchive } from "../../../archive/open/open-archive.ts";
import { keptSnapshots } from "../../../archive/snapshots/kept-snapshots.ts";
import { correctedTimes } from "../../../archive/snapshots/times.ts";
import { minuteMs } from "../../../base/quantities.ts";
import type { RestoreRequest } from "../request.ts";

/** A sync archives the code first, so the metadata that goes with a snapshot may be this much younger. */
const allowanceMs = 10 * minuteMs;

/** A point in the history of a metadata archive. */
export interface Moment {
  ms: number;
  /** A snapshot after `ms` and up to this time may stand for it. */
  untilMs: number;
  /** Whether such a snapshot is preferred to the last one at or before `ms`. */
  prefersLater: boolean;
}

/** The code's snapshot that was pushed. */
export interface CodeSnapshot {
  key: string;
  snapshot: number;
  /** For a rollback that was resumed: when it began. */
  rollbackMs?: number;
}

/** Returns the moment that a request names, or undefined for the latest. */
export async function momentOf(code: CodeSnapshot, request: RestoreRequest): Promise<Moment | undefined> {
  const { at } = request;
  const atTime = (ms: number): Moment => ({ ms, untilMs: ms + allowanceMs, prefersLater: false });
  if (at instanceof Date) return atTime(at.getTime());
  if (at === undefined && code.rollbackMs === undefined) return undefined;
  return withOpenArchive({ key: code.key }, { ...request, report: undefined }, async (archive) => {
    await archive.loadWhatIsThere(() => 0);
    const from = entryOfSnapshot(archive.state, code.snapshot);
    let [ms, nextMs] = [Infinity, Infinity];
    for await (const each of snapshotsOf(archive, from)) [ms, nextMs] = [each.ms, ms];
    // The rollback is to what was then the latest snapshot, which may be much older than the latest issue.
    if (code.rollbackMs !== undefined && nextMs >= code.rollbackMs) return atTime(code.rollbackMs);
    return { ms, untilMs: Math.min(ms + allowanceMs, nextMs - 1), prefersLater: true };
  });
}

/** Returns the number of the snapshot for a moment, or undefined if the archive is younger than that. */
export async function snapshotAt(
  archive: OpenArchive,
  { ms, untilMs, prefersLater }: Moment,
): Promise<number | undefined> {
  const later: Candidate[] = [];
  const earlier: Candidate[] = [];
  for await (const each of snapshotsOf(archive)) {
    (each.ms > ms ? later : earlier).push(each);
    if (earlier.at(-1)?.isKept) break;
  }
  later.reverse();
  const soonAfter = later[0] && later[0].ms <= untilMs ? later[0] : undefined;
  const meant = prefersLater ? (soonAfter ?? earlier[0]) : (earlier[0] ?? soonAfter);
  if (meant?.isKept) return meant.number;
  // The times of the snapshots before `keptFrom` are not read.
  if (!meant && archive.state.keptFrom <= 1) return undefined;
  const nearest = [...earlier, ...later].find(({ isKept }) => isKept);
  if (nearest) {
    const used = `snapshot ${nearest.number} (${new Date(nearest.ms).toISOString()})`;
    archive.warn(`The issues and releases of that time have expired or are lost, so ${used} of them is used`);
  }
  return nearest?.number;
}

interface Candidate {
  number: number;
  ms: number;
  isKept: boolean;
}

/** Yields the snapshots from the log entry `from` on, newest first, with those that have expired among kept ones. */
async function* snapshotsOf(archive: OpenArchive, from?: number): AsyncIterable<Candidate> {
  const { state } = archive;
  const times = await correctedTimes(archive);
  for await (const { number, time, view } of keptSnapshots(archive, { times, from, withExpired: true })) {
    const isKept = Boolean(view) && !isExpired(state, number) && !state.lost.snapshots.includes(number);
    yield { number: snapshotNumberOf(state, number), ms: Date.parse(time), isKept };
  }
}
