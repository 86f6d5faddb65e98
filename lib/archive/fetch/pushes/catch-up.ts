/** Reads the forge's push history, and picks from it the pushes that were made since the latest snapshot. */
import { messageOf } from "../../../base/errors.ts";
import { hourMs, secondMs } from "../../../base/quantities.ts";
import type { Push } from "../../../git/push.ts";
import type { RefName } from "../../../git/ref-name.ts";
import { hasExpiredAny } from "../../log/expiry.ts";
import type { State } from "../../log/state.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import type { RunOptions } from "../../open/options.ts";
import { byRef, type Ends } from "./order.ts";
import { type SelectedPush, timeOf } from "./select.ts";

const allowedMs = 5 * secondMs;
/** A snapshot is dated after its fetch, so a push that its listing missed can be older than it. */
const marginMs = hourMs;

/** Returns the forge's pushes since shortly before `time`. A failure gives none, since the run can do without them. */
export async function readPushHistory(
  { budget, report }: OpenArchive,
  pushHistory: NonNullable<RunOptions["pushHistory"]>,
  time: string,
): Promise<Push[]> {
  const timeout = AbortSignal.timeout(Math.ceil(Math.min(allowedMs, budget.leftMs / 4)));
  try {
    return await pushHistory(
      new Date(Date.parse(time) - marginMs),
      AbortSignal.any([budget.signal, timeout]),
    );
  } catch (error) {
    report({ kind: "detail", message: `The push history cannot be read: ${messageOf(error)}` });
    return [];
  }
}

/**
 * Returns the pushes between the latest snapshot and the listing, from a history that is oldest first. An older push
 * must not be taken: its commits may be a secret that a prune has removed.
 */
export function pushesSince(
  history: readonly SelectedPush[],
  state: State,
  endsOf: (ref: RefName) => Ends,
): SelectedPush[] {
  const snapshotMs = Date.parse(state.snapshot!.time);
  // Forges give whole seconds, so a push in the snapshot's own second may be on either side of it.
  const sinceMs = hasExpiredAny(state) ? snapshotMs : snapshotMs - (snapshotMs % secondMs);
  const taken = new Set<SelectedPush>();
  for (const [ref, own] of byRef(history)) {
    const { archived, listed } = endsOf(ref);
    const pushes = upToListing(own, listed);
    const firstNew = pushes.findIndex((push) => timeOf(push) >= sinceMs);
    let start = firstNew < 0 ? pushes.length : firstNew;
    // Older pushes count too, if they are what leads from the archived id to the newer ones.
    const startId = start < pushes.length ? pushes[start]!.old : listed;
    if (startId !== archived) {
      const leavesArchived = (push: SelectedPush, at: number): boolean =>
        at < start && (push.old === undefined ? pushes[at - 1]?.new : push.old) === archived;
      const isArchivedLast = pushes[start - 1]?.new === archived;
      if (!isArchivedLast && pushes.some(leavesArchived)) start = pushes.findLastIndex(leavesArchived);
    }
    for (const push of pushes.slice(start)) taken.add(push);
  }
  return history.filter((push) => taken.has(push));
}

/** Leaves out one ref's pushes that were made after the listing. The next run takes those. */
function upToListing(pushes: SelectedPush[], listed: Ends["listed"]): SelectedPush[] {
  const last = pushes.findLastIndex((push) => push.new === listed);
  if (last >= 0) return pushes.slice(0, last + 1);
  const next = pushes.findIndex(({ old }) => old === listed);
  return next < 0 ? pushes : pushes.slice(0, next);
}
