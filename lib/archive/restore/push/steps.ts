/**
 * Pushes one ref whose history is too large for one push. The ref itself moves through its ancestors, so there is
 * no temporary ref to delete, and a run that is killed leaves a value from which the next goes on.
 */
import type { Oid } from "../../../git/object-id.ts";
import type { RefName } from "../../../git/ref-name.ts";
import type { PushedRef } from "../push-types.ts";
import type { Pusher, PushOutcome } from "./pusher.ts";
import { explainRefusal, type RefRefusal } from "./refusals.ts";
import { unfinishedTag } from "./unfinished-tag.ts";

/** Returns why the ref did not reach its value, or undefined if it did. */
export function pushInSteps(pusher: Pusher, update: PushedRef): Promise<RefRefusal | undefined> {
  return new SteppedPush(pusher, update).run();
}

/** Returns why a push of one ref failed, or undefined if it did not. */
export function refusalOf(ref: RefName, outcome: PushOutcome): RefRefusal | undefined {
  if (outcome.kind !== "answered") return outcome.refusal;
  const status = outcome.statuses.get(ref);
  return status === undefined ? undefined : explainRefusal(ref, status, outcome.messages);
}

class SteppedPush {
  /** The ref's last value on the line of first parents. A failure must not leave it on a side history. */
  private lastOnLine: Oid | undefined;
  /** Whether the remote has refused to move the ref to a side history. */
  private isPinned = false;

  constructor(
    private readonly pusher: Pusher,
    private readonly update: PushedRef,
  ) {}

  async run(): Promise<RefRefusal | undefined> {
    const { ref, new: goal } = this.update;
    const tip = await this.pusher.history.commitOf(goal);
    let refusal = tip === undefined ? undefined : await this.sendHistory(tip, true);
    if (!refusal && this.pusher.values.get(ref) !== goal) refusal = refusalOf(ref, await this.moveTo(goal));
    return refusal && this.settle(refusal);
  }

  /** Sends all that `tip` reaches, along its first parents. `isLine` is false for the side history of a merge. */
  private async sendHistory(tip: Oid, isLine: boolean): Promise<RefRefusal | undefined> {
    const { pusher, update } = this;
    const commits = await pusher.history.firstParents(tip, pusher.held);
    const start = await this.firstStep(commits, isLine);
    let stride = Math.ceil(commits.length / 2);
    for (let done = 0; done < commits.length;) {
      const end = Math.min(commits.length, Math.max(done + stride, start + 1));
      const commit = commits[end - 1]!;
      const isSingle = end - done === 1 || end === start + 1;
      // The smallest step can still be divided if it has a parent that the remote lacks.
      const parents = isSingle ? await this.unsentParents(commit) : [];
      const outcome = await this.step(commit, isLine, !isSingle || parents.length > 0);
      if (outcome.kind === "too-large" && !isSingle) stride = Math.ceil((end - done) / 2);
      else if (outcome.kind === "too-large" && parents.length > 0) {
        const refusal = await this.sendHistory(parents[0]!, false);
        if (refusal) return refusal;
      } else {
        const refusal = refusalOf(update.ref, outcome);
        if (refusal && outcome.kind === "too-large")
          return { ...refusal, reason: `commit ${commit} cannot be divided, and ${refusal.reason}` };
        if (refusal) return refusal;
        if (isLine) this.lastOnLine = pusher.values.get(update.ref);
        if (pusher.lastBytes < pusher.maxBytes / 2) stride *= 2;
        done = end;
      }
    }
    return undefined;
  }

  /**
   * Returns the index of the first of `commits` that may be a step. For a fast-forward it must contain the old value,
   * which may have come into the line by a merge.
   */
  private async firstStep(commits: readonly Oid[], isLine: boolean): Promise<number> {
    let [low, high] = [0, commits.length - 1];
    while (isLine && low < high) {
      const middle = (low + high) >> 1;
      if (await this.keepsOldValue(commits[middle]!)) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** Whether the ref may point at `commit` without dropping commits that it had, and that it is to keep. */
  private async keepsOldValue(commit: Oid): Promise<boolean> {
    const { old, status } = this.update;
    if (status !== "fast-forward" || this.isTag) return true;
    return (await this.pusher.history.mergeBase(old!, commit)) === old;
  }

  private async unsentParents(commit: Oid): Promise<Oid[]> {
    const { history, held } = this.pusher;
    if (history.shallow.includes(commit)) return [];
    const unsent: Oid[] = [];
    for (const parent of await history.parentsOf(commit))
      if (!held.has(parent) && (await history.firstParents(parent, held)).length > 0) unsent.push(parent);
    return unsent;
  }

  /**
   * Sends what `commit` reaches. A move to a side history is no fast-forward, so it may be refused or drop the old
   * value. The ref then stays where it is, and the pack goes with a command that changes nothing. The merge that
   * needs those objects follows.
   */
  private async step(commit: Oid, isLine: boolean, isDivisible: boolean): Promise<PushOutcome> {
    const { pusher, update } = this;
    const present = pusher.values.get(update.ref);
    if (isLine || (!this.isPinned && (await this.keepsOldValue(commit)))) {
      const outcome = await this.moveTo(await this.valueFor(commit), isDivisible);
      if (isLine || !present || outcome.kind !== "answered" || outcome.statuses.size === 0) return outcome;
      this.isPinned = true;
    }
    return pusher.push(new Map([[update.ref, present!]]), isDivisible, commit);
  }

  /** Returns the ref's value for a step to `commit`. */
  private async valueFor(commit: Oid): Promise<Oid> {
    const { history } = this.pusher;
    const goal = this.update.new;
    if (!this.isTag) return commit;
    return commit === (await history.commitOf(goal)) ? goal : history.writeTag(unfinishedTag(commit, goal));
  }

  private moveTo(id: Oid, isDivisible = false): Promise<PushOutcome> {
    return this.pusher.push(new Map([[this.update.ref, id]]), isDivisible);
  }

  /** After a failure, gives a forced ref its old value again, and says where any other was left. */
  private async settle(refusal: RefRefusal): Promise<RefRefusal> {
    const { ref, old, status } = this.update;
    const { values, history } = this.pusher;
    const best = status === "forced" ? old : (this.lastOnLine ?? old);
    if (best && values.get(ref) !== best) await this.moveTo(best);
    const left = values.get(ref) ?? null;
    if (left === null || left === old) return refusal;
    const where = `${await history.commitOf(left)}${this.isTag ? ", under an unfinished tag" : ""}`;
    return { ...refusal, reason: `${refusal.reason}; the history arrived up to ${where}` };
  }

  private get isTag(): boolean {
    return this.update.ref.startsWith("refs/tags/");
  }
}
