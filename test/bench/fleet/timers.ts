/** The model's schedule function. */
import { checkTimeOf } from "../../../lib/fleet/jobs/check-times.ts";
import { type Invocation, secondsOf } from "./account.ts";
import { type Clock, msOf } from "./clock.ts";
import type { Stack } from "./stack.ts";
import type { Message, Workers } from "./workers.ts";
import type { Source } from "./workload.ts";

/** Plans and queues the checks. The product's own `checkTimeOf` chooses them. */
export class Schedule {
  private planned: { dueMs: number; job: [Source, Message] }[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly workers: Workers,
    private readonly stack: Stack,
    private readonly sources: Source[],
  ) {}

  runPass(invocation: Invocation) {
    const { clock, stack, sources } = this;
    const pass = {
      startedMs: msOf(clock.now),
      periodMs: stack.passSeconds * 1000,
      spreads: true,
      staleAfterMs: stack.staleAfterSeconds * 1000,
    };
    const checks = sources.flatMap((source) => {
      const dueMs = checkTimeOf(candidateOf(source), pass);
      const mark = source.isWiki ? undefined : source.mark;
      return dueMs === undefined ? [] : [{ dueMs, job: [source, { source, mark }] }];
    });
    const now = [...this.planned, ...checks.filter(({ dueMs }) => dueMs <= pass.startedMs)];
    this.planned = checks.filter(({ dueMs }) => dueMs > pass.startedMs);
    const passArchive = sources.filter(({ bytes }) => bytes > 0).length;
    this.queue(invocation, { pass: 1, passArchive }, now);
  }

  queueDue(invocation: Invocation) {
    const nowMs = msOf(this.clock.now);
    const due = this.planned.filter(({ dueMs }) => dueMs <= nowMs);
    this.planned = this.planned.filter(({ dueMs }) => dueMs > nowMs);
    if (due.length > 0) this.queue(invocation, { dueWithJobs: 1 }, due);
    else invocation.endAfter(invocation.setupSeconds + secondsOf(invocation.perform({ due: 1 }).whole));
  }

  private queue(invocation: Invocation, recipe, checks) {
    const { whole } = invocation.perform({
      ...recipe,
      queuedCheck: checks.length,
      plannedCheck: this.planned.length,
    });
    invocation.endAfter(invocation.setupSeconds + secondsOf(whole), () =>
      this.workers.bulkQueue.send(checks.map(({ job }) => job)),
    );
  }
}

/** Describes a source as its listing and `status.json` would. A listing has no mark for a wiki. */
function candidateOf({ key, bytes, isWiki, isImported, mark, storedMark, comparedAt }: Source) {
  const time = comparedAt === undefined ? undefined : new Date(msOf(comparedAt)).toISOString();
  const status = isImported
    ? { summary: {}, lastMatchAt: time, activityMark: storedMark?.toString() }
    : undefined;
  if (!isWiki) return { key, status, mark: mark.toString() };
  return { key, status, parentStatus: { wikiAbsentAt: bytes === 0 ? time : undefined } };
}
