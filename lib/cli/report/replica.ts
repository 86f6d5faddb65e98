/** Words for the replica in `packvault status`, on the terminal and the HTML page. Pass them through `printable`. */
import { count } from "../../base/text.ts";
import type { CopyStatus, ReplicaStatus } from "../../fleet/messages/results.ts";
import { formatAge, formatNumber } from "../format.ts";

/** Returns what is wrong with one archive's copy, or undefined if it is current. */
export function describeCopy(copy: CopyStatus | undefined, nowMs: number): string | undefined {
  if (!copy || copy.state === "current") return undefined;
  if (copy.error) return `the replica needs attention: ${copy.error.message}`;
  const { snapshots = 0, more, since } = copy;
  const lack = snapshots > 0 ? `${more ? "at least " : ""}${count(snapshots, "snapshot")}` : "a change";
  return `the replica lacks ${lack}${snapshots > 1 ? ", the oldest" : ""} from ${formatAge(since, nowMs)}`;
}

/** Returns a phrase with the counts, such as "1,996 current, 4 behind", and the age of the oldest change that it lacks. */
export function describeReplica({ counts, since }: ReplicaStatus, nowMs: number): string {
  const tally = Object.entries(counts).filter(([state, number]) => state === "current" || number > 0);
  const lag = since ? `; the oldest change that it lacks is from ${formatAge(since, nowMs)}` : "";
  return tally.map(([state, number]) => `${formatNumber(number)} ${state}`).join(", ") + lag;
}
