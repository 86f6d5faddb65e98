/** The model's maintain and upkeep functions, with their queue. The product's own code says when to verify. */
import { verificationDueMs, verificationPeriodMs } from "../../../lib/fleet/upkeep/due.ts";
import { type Account, type Invocation, secondsOf } from "./account.ts";
import type { Assumptions } from "./assumptions.ts";
import { type Clock, day, msOf } from "./clock.ts";
import { FifoQueue } from "./fifo-queue.ts";
import type { Stack } from "./stack.ts";
import type { Recipe } from "./steps.ts";
import type { Source } from "./workload.ts";

/** A continuation has the work that is left, and the time at which its verification began. */
interface Job {
  left?: Recipe;
  since?: number;
}

/** About every eighth push merges packs, which a sweep deletes a day later. */
const pushesPerCompaction = 8;

export class Upkeep {
  readonly queue: FifoQueue<Source, Job>;
  /** The greatest age that a verification has had when the next one ended. */
  private oldestReplaced = 0;
  private readonly queued = new Set<Source>();
  private readonly swept = new Map<Source, { at: number; mark: number; isWaiting: boolean }>();
  private readonly dueAt = new Map<Source, number>();
  /** When the last archive that had never been verified was. */
  firstVerifiedAt = 0;

  constructor(
    private readonly clock: Clock,
    account: Account,
    private readonly stack: Stack,
    private readonly sources: Source[],
    private readonly assumptions: Assumptions,
  ) {
    this.queue = new FifoQueue(clock, stack.upkeepQueue, assumptions.lambda, (batch, done) => {
      const invocation = account.invoke("upkeep", false);
      if (!invocation) return false;
      const [{ group, messages }] = batch;
      this.runJob(invocation, group, messages[0], () => (this.queue.remove(batch), done()));
      return true;
    });
  }

  /** Gives an archive the last verification that it would have after some weeks, each at its place in the period. */
  settle(source: Source) {
    const period = verificationPeriodMs(this.stack.verifyEverySeconds * 1000) / 1000;
    this.setVerified(source, -4 * period);
    while (this.dueAt.get(source) <= 0) this.setVerified(source, this.dueAt.get(source) + 1);
  }

  /** The greatest age that any archive's last verification has reached. */
  get oldestSeconds() {
    const verified = this.sources.filter(({ verifiedAt }) => verifiedAt > -Infinity);
    return verified.reduce(
      (age, { verifiedAt }) => Math.max(age, this.clock.now - verifiedAt),
      this.oldestReplaced,
    );
  }

  runTimer(invocation: Invocation) {
    const archives = this.sources.filter(({ isImported }) => isImported);
    const due = archives.filter(
      (source) => !this.queued.has(source) && (this.isVerificationDue(source) || this.isSweepDue(source)),
    );
    due.sort((a, b) => (this.dueAt.get(a) ?? 0) - (this.dueAt.get(b) ?? 0));
    for (const source of due) this.queued.add(source);
    const { whole } = invocation.perform({
      timer: 1,
      timerArchive: archives.length,
      queuedCheck: due.length,
    });
    invocation.endAfter(invocation.setupSeconds + secondsOf(whole), () =>
      this.queue.send(due.map((source) => [source, {}])),
    );
  }

  private runJob(invocation: Invocation, source: Source, { left, since }: Job, done: () => void) {
    const { clock, assumptions } = this;
    const verifies = left !== undefined || this.isVerificationDue(source);
    const work = left ?? (verifies ? verificationOf(source, assumptions) : sweepOf(source, assumptions));
    const share = Math.min(1, this.stack.functions.upkeep.workSeconds / invocation.estimate(work));
    const { whole } = invocation.perform(scaled(work, share));
    const startedAt = since ?? clock.now;
    invocation.endAfter(invocation.setupSeconds + secondsOf(whole), () => {
      if (share < 1) {
        // The pack that the deadline interrupts is read again, but every invocation gets somewhere.
        const rest = scaled(work, 1 - share);
        const lostMegabytes = Math.min(
          assumptions.upkeep.rereadBytes / 1e6,
          ((work.verifyMegabyte ?? 0) * share) / 2,
        );
        rest.verifyMegabyte = (rest.verifyMegabyte ?? 0) + lostMegabytes;
        this.queue.send([[source, { left: rest, since: startedAt }]]);
      } else this.finish(source, verifies ? startedAt : undefined);
      done();
    });
  }

  private finish(source: Source, verifiedAt: number | undefined) {
    const { now } = this.clock;
    const compactionsAt = (mark = 0) => Math.floor(mark / pushesPerCompaction);
    const isWaiting = compactionsAt(source.mark) > compactionsAt(this.swept.get(source)?.mark);
    this.swept.set(source, { at: now, mark: source.mark, isWaiting });
    this.queued.delete(source);
    if (verifiedAt === undefined) return;
    if (source.verifiedAt === -Infinity) this.firstVerifiedAt = now;
    else this.oldestReplaced = Math.max(this.oldestReplaced, now - source.verifiedAt);
    this.setVerified(source, verifiedAt);
  }

  private setVerified(source: Source, at: number) {
    const status = { lastVerification: { ok: true, at: new Date(msOf(at)).toISOString() } };
    const dueMs = verificationDueMs(source.key, status, this.stack.verifyEverySeconds * 1000);
    source.verifiedAt = at;
    this.dueAt.set(source, (dueMs - msOf(0)) / 1000);
  }

  private isVerificationDue(source: Source) {
    return !(this.dueAt.get(source) > this.clock.now);
  }

  private isSweepDue(source: Source) {
    const { at = source.verifiedAt, mark = 0, isWaiting } = this.swept.get(source) ?? {};
    return this.clock.now - at >= day && (isWaiting || mark !== source.mark);
  }
}

/** Returns the steps of one archive's verification, with the sweep that follows it. */
export function verificationOf(source: Source, assumptions: Assumptions): Recipe {
  const entries = entriesOf(source, assumptions);
  const verifyMegabyte = (source.bytes + entries * meanPushBytes(assumptions.workload)) / 1e6;
  return { verify: 1, verifyMegabyte, verifyEntry: entries };
}

const sweepOf = (source: Source, assumptions: Assumptions): Recipe => ({
  sweep: 1,
  sweepEntry: entriesOf(source, assumptions),
});

const entriesOf = ({ popularity }: Source, { fleet, workload }: Assumptions) =>
  popularity * workload.pushesPerDay * fleet.ageDays;

const scaled = (recipe: Recipe, factor: number): Recipe =>
  Object.fromEntries(Object.entries(recipe).map(([step, count]) => [step, count * factor]));

function meanPushBytes({ pushBytes, large: { share, minBytes, maxBytes } }: Assumptions["workload"]) {
  return pushBytes + (share * (maxBytes - minBytes)) / Math.log(maxBytes / minBytes);
}
