/**
 * Sends notices: messages to the alarm topic that name each new problem in the fleet, once. They are needed because
 * an alarm that is already ringing for one repository says nothing about the next.
 */
import * as v from "valibot";
import { inGroups } from "../../base/groups.ts";
import { jsonOrUndefined } from "../../base/json.ts";
import { count } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import { scheduleFileSchema, type SeenProblem, seenProblemSchema } from "../messages/stored.ts";
import { type FleetProblem, type FleetProblems, withRecords } from "./fleet-problems.ts";
import { logError, type Monitor } from "./monitor.ts";

/** Holds the problems seen so far. Losing it only repeats or delays a notice. */
const scheduleFileKey = "_schedule.json";
/** SNS takes messages of up to 256 KiB. */
const maxMessageBytes = 200_000;

/**
 * Sends a notice of the problems that are due and not yet sent, and records what it has seen. It never throws: a
 * failure counts toward the NoticeFailures alarm, and the next call sends what this one did not.
 */
export async function sendNotices(
  { problems, unknown }: FleetProblems,
  store: Store,
  topic: string,
  monitor: Monitor,
): Promise<void> {
  const fail = (error: unknown): undefined => {
    monitor.measure({ NoticeFailures: 1 });
    logError(monitor, error);
  };
  const stored = await store.read(scheduleFileKey).catch(fail);
  const earlier = parseSeenProblems(stored);
  const { records, due } = withRecords(problems, earlier);

  const alreadySent = records.filter(({ isSent }) => isSent).length;
  for (const batch of inGroups(due, ({ problem }) => Buffer.byteLength(problem.text) + 1, maxMessageBytes)) {
    try {
      const { publish } = await import("../aws/topic.ts");
      await publish(
        topic,
        `packvault: ${count(batch.length, "new problem")}`,
        noticeText(batch, alreadySent),
      );
      for (const seen of batch.flatMap((each) => each.records)) seen.isSent = true;
    } catch (error) {
      fail(error);
    }
  }

  // An archive whose state is unknown keeps its records, so that its problems are not named again later.
  const stillUnknown = earlier.filter(({ subject }) => unknown.has(subject));
  const allSeen = [...records, ...stillUnknown];
  const data = Buffer.from(JSON.stringify({ problems: allSeen }));
  if (!stored?.equals(data)) await store.write(scheduleFileKey, data).catch(fail);
}

/** Returns the problems that the schedule has seen. */
export async function readSeenProblems(store: Store): Promise<SeenProblem[]> {
  return parseSeenProblems(await store.read(scheduleFileKey));
}

function parseSeenProblems(data: Buffer | undefined): SeenProblem[] {
  const json = jsonOrUndefined(data);
  return v.is(scheduleFileSchema, json) ? json.problems.filter((item) => v.is(seenProblemSchema, item)) : [];
}

function noticeText(lines: { problem: FleetProblem }[], alreadySent: number): string {
  const besides = alreadySent > 0 ? `That is besides ${count(alreadySent, "earlier problem")}. ` : "";
  return `${lines.map(({ problem }) => problem.text).join("\n")}\n\n${besides}Run \`packvault status\` for the whole list.`;
}
