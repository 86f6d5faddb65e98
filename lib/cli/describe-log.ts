/** Describes snapshots for `packvault log`, and the events of many repositories for `log --all`. */
import type { Snapshot } from "../archive/open/results.ts";
import { dropsHistory } from "../archive/snapshots/describe-updates.ts";
import { minuteMs } from "../base/quantities.ts";
import { count, printable } from "../base/text.ts";
import type { MetadataSnapshot } from "../fleet/health/metadata-log.ts";
import type { Mark, Timeline, TimelineEvent } from "../fleet/messages/timeline.ts";
import { describeChanges, describeUnserved } from "./describe.ts";
import { formatAge, formatSetting, formatTime } from "./format.ts";
import type { Paint } from "./terminal.ts";

export function describeSnapshot(described: Snapshot, paint: Paint, abridge: boolean): string[] {
  const {
    snapshot,
    time,
    expired,
    lost,
    head,
    changes,
    pusher,
    pushedAt,
    outOfOrder,
    unservedPushes = [],
  } = described;
  const title = [
    paint("bold", `snapshot ${snapshot}`),
    formatTime(time),
    paint("dim", formatAge(time, Date.now())),
    ...(pusher ? [`pushed by ${printable(pusher)}`] : []),
    // A push that is archived within a minute needs no second time.
    ...(pushedAt && Math.abs(Date.parse(time) - Date.parse(pushedAt)) > minuteMs
      ? [`at ${formatTime(pushedAt)}`]
      : []),
    ...(outOfOrder ? [paint("dim", "out of order")] : []),
    ...(expired || lost ? [paint("red", expired ? "expired" : "lost to damage")] : []),
  ];
  return [
    title.join("  "),
    ...(head ? [`  HEAD is ${printable("target" in head ? head.target : head.id)}`] : []),
    ...(head || changes.length > 0
      ? describeChanges(changes, paint, abridge, described.dropped)
      : ["  no ref changed"]),
    ...describeUnserved(unservedPushes, paint),
  ];
}

/** Returns a snapshot's title, and its commit with the counts of the files that changed. */
export function describeMetadataSnapshot(described: MetadataSnapshot, paint: Paint): string[] {
  const { changes, subject } = described;
  const id = changes[0]?.new?.slice(0, 10);
  const files = subject ? `  files: ${printable(subject, 200)}` : "";
  return [describeSnapshot(described, paint, true)[0]!, ...(id ? [`  commit ${id}${files}`] : [])];
}

/** Returns a line for each event, with the refs that it lost under it, and a last line of totals. */
export function describeTimeline(
  { events, failed, since }: Timeline,
  paint: Paint,
  verbose = false,
): string[] {
  const marked = (mark: Mark): number => events.filter(({ marks }) => marks.includes(mark)).length;
  const totals = [
    count(events.length, "event"),
    count(marked("rewrite"), "rewrite"),
    count(marked("deletion"), "deletion"),
    `${marked("vanished")} vanished`,
  ];
  const firstLoss = events.findLast(({ marks }) => marks.length > 0);
  const before = firstLoss && new Date(Date.parse(firstLoss.time) - 1).toISOString();
  return [
    ...events.flatMap((event) => describeEvent(event, paint, verbose)),
    ...failed.map(
      ({ location, error }) => `${paint("red", "Not read:")} ${printable(`${location}: ${error.message}`)}`,
    ),
    `${firstLoss ? totals.join(", ") : totals[0]}${since ? ` since ${formatTime(since)}` : ""}.`,
    ...(before ? [`For the state before the earliest of these losses, restore with --at ${before}`] : []),
  ];
}

function describeEvent(event: TimelineEvent, paint: Paint, verbose: boolean): string[] {
  const marks = event.marks.map((mark) => paint("red", mark.replace("-", " ").toUpperCase()));
  const line = (...words: string[]): string =>
    [formatTime(event.time), printable(event.repository), ...marks, ...words].join("  ");
  switch (event.kind) {
    case "snapshot": {
      const { snapshot, changes, pusher, dropped, expired, lost, unservedPushes = [] } = event;
      const shown =
        verbose || changes.length === 1
          ? changes
          : event.marks.length > 0
            ? changes.filter(dropsHistory)
            : [];
      return [
        line(
          `snapshot ${snapshot}${expired ? " (expired)" : lost ? " (lost to damage)" : ""}`,
          paint("dim", count(changes.length, "changed ref")),
          ...(pusher ? [`pushed by ${printable(pusher)}`] : []),
        ),
        ...describeChanges(shown, paint, false, dropped),
        ...describeUnserved(unservedPushes, paint),
      ];
    }
    case "renamed":
      return [line(`renamed from ${printable(event.from)}`)];
    case "settings":
      return [line(event.settings.map((each) => formatSetting(each)).join("; "))];
    case "vanished":
      return [line("deleted, or hidden from the token")];
    case "returned":
      return [line("listed again")];
  }
}
