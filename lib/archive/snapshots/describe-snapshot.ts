/** Turns a snapshot's log entry into the `Snapshot` that results show. */
import type { Change } from "../log/format.ts";
import type { DroppedCommits, Snapshot } from "../open/results.ts";
import { describeUpdates } from "./describe-updates.ts";

export function describeSnapshot(number: number, time: string, change: Change): Snapshot {
  const { head, refs, push, interim, outOfOrder, dropped, unserved, copied } = change;
  return {
    snapshot: number,
    time,
    expired: false,
    ...(head?.new && { head: head.new }),
    changes: describeUpdates(refs),
    ...describeDropped(dropped),
    ...(push?.pusher && { pusher: push.pusher }),
    ...(push?.time && { pushedAt: push.time }),
    ...(interim && !copied?.absent && { interim }),
    ...(outOfOrder && { outOfOrder }),
    ...(unserved && { unservedPushes: unserved }),
  };
}

/** Returns a result's `dropped` field, or no field if no commits were dropped. */
export function describeDropped(dropped: Change["dropped"] = {}): { dropped?: DroppedCommits[] } {
  const counts = Object.entries(dropped).map(([ref, counted]) => ({ ref, ...counted }));
  return counts.length > 0 ? { dropped: counts } : {};
}
