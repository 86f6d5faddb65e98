/** Words the alerts for a rewrite, a mass deletion and damage, and sends an alert to the alarm topic. */
import { parentOfMetadata } from "../../archive/log/location.ts";
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import type { DroppedCommits, Snapshot, VerifyResult } from "../../archive/open/results.ts";
import { describeDroppedCommits, dropsHistory } from "../../archive/snapshots/describe-updates.ts";
import { count, printable, shellQuoted } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Alert } from "../messages/results.ts";
import {
  type SnapshotChanges,
  firstLossBefore,
  type LossContext,
  lossesOfRun,
  snapshotsBeforeLosses,
} from "./losses.ts";

type CountedSnapshot = Snapshot & SnapshotChanges;

/** Returns the alerts that the snapshots of one run call for. They, and the `earlier` ones, are newest first. */
export function lossAlerts(
  run: CountedSnapshot[],
  earlier: CountedSnapshot[],
  context: LossContext,
  { repository, store }: { repository: string; store: string },
): Alert[] {
  const { rewritten, deletedAtOnce } = lossesOfRun(run, context);
  const lost = new Set([...rewritten, ...deletedAtOnce]);
  if (lost.size === 0) return [];
  const before = snapshotsBeforeLosses(run, earlier, context);

  const first = firstLossBefore([...lost], before, context);
  const kept = before.filter(({ expired, lost }) => !expired && !lost).map(({ snapshot }) => snapshot);
  const [previous] = kept;
  const good = kept.find((snapshot) => snapshot < (first ?? Infinity));
  const pointers = [
    good ? `The last good snapshot is ${good}.` : "No good snapshot was found.",
    ...(first && previous && previous !== good
      ? [`Snapshot ${first} also rewrote or deleted refs, and the last before this change is ${previous}.`]
      : []),
  ];
  const advice = previous
    ? `This change took nothing from the archive. To get an earlier state back:\n  packvault restore ${shellQuoted(repository)} restored.git --at ${good ?? previous} --store ${shellQuoted(store)}`
    : `This lists the snapshots:\n  packvault log ${shellQuoted(repository)} --store ${shellQuoted(store)}`;

  const alert = (kind: Alert["kind"], verb: string, refs: string[]): Alert => {
    const own = new Set(refs);
    const { pushers, dropped } = blame(run, own);
    const start = run.findLast(({ changes }) =>
      changes.some((each) => own.has(each.ref) && dropsHistory(each)),
    );
    const amounts = dropped.map(describeDroppedCommits);
    const summary = [
      `${count(refs.length, "ref")} ${verb} (${firstFew(refs)}).`,
      ...pointers,
      ...(pushers.length > 0 ? [`Pushed by ${firstFew(pushers)}.`] : []),
      ...(amounts.length > 0 ? [`It dropped ${firstFew(amounts)}.`] : []),
    ];
    return {
      kind,
      repository,
      summary: summary.join(" "),
      advice,
      snapshot: (start ?? run[0]!).snapshot,
      lastGoodSnapshot: good ?? null,
      ...(pushers.length > 0 && { pushers }),
      ...(dropped.length > 0 && { dropped }),
    };
  };
  return [
    ...(rewritten.length > 0 ? [alert("rewrite", "rewritten", rewritten)] : []),
    ...(deletedAtOnce.length > 0 ? [alert("mass-deletion", "deleted at once", deletedAtOnce)] : []),
  ];
}

/** Returns who rewrote or deleted these refs in a run, and how many commits each ref lost over all its pushes. */
function blame(run: Snapshot[], refs: ReadonlySet<string>): { pushers: string[]; dropped: DroppedCommits[] } {
  const pushers = new Set<string>();
  const totals = new Map<string, DroppedCommits>();
  for (const { changes, pusher, dropped = [] } of run.toReversed()) {
    if (pusher && changes.some((change) => refs.has(change.ref) && dropsHistory(change))) pushers.add(pusher);
    for (const each of dropped.filter(({ ref }) => refs.has(ref))) {
      const sum = totals.get(each.ref);
      totals.set(each.ref, { ...sum, ...each, commits: each.commits + (sum?.commits ?? 0) });
    }
  }
  return { pushers: [...pushers], dropped: [...totals.values()] };
}

/** Words the damage in the archive at `key`. An empty `repository` is taken from the status. */
export function damageAlert(
  found: Pick<VerifyResult, "repository" | "problems" | "brokenSnapshots">,
  store: Store,
  { key, status }: { key: string; status?: ArchiveStatus },
): Alert {
  const { problems, brokenSnapshots } = found;
  const url = found.repository || status?.repository;
  // The URL leads elsewhere for a metadata archive, and another repository may have the name of one that has gone.
  const hasName = parentOfMetadata(key) === undefined && !status?.summary?.profile?.gone;
  const archive = url && hasName ? url : store.at(key).location;
  const broken =
    brokenSnapshots.length > 0 ? ` Snapshots affected: ${firstFew(brokenSnapshots.map(String))}.` : "";
  return {
    kind: "damage",
    repository: url || key,
    summary: `The ${archiveNoun(key)} is damaged: ${firstFew(problems.map(({ message }) => message))}.${broken}`,
    advice: `While the source still has the data, this mends it:\n  packvault repair ${shellQuoted(archive)} --store ${shellQuoted(store.location)}`,
  };
}

/** Returns what a message calls the archive at `key`. The URL beside it is the same for both kinds. */
export function archiveNoun(key: string): string {
  return parentOfMetadata(key) === undefined ? "archive" : "metadata archive";
}

function firstFew(items: string[]): string {
  const shown = items.slice(0, 5).map((item) => printable(item, 300));
  return shown.join(", ") + (items.length > shown.length ? ` and ${items.length - shown.length} more` : "");
}

/** Sends an alert to the alarm topic, if there is one. */
export async function publishAlert(alert: Alert, topic: string | undefined): Promise<void> {
  if (!topic) return;
  const { publish } = await import("../aws/topic.ts");
  const repository = printable(alert.repository);
  await publish(
    topic,
    `packvault: ${alert.kind} in ${repository}`,
    `${repository}\n\n${alert.summary}\n\n${alert.advice}`,
  );
}
