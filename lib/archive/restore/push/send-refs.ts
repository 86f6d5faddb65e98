/**
 * Sends refs in as few pushes as the remote allows. A remote may refuse a whole push for its size, for the number of
 * its refs or for one of them, so a refused push is divided until each ref has arrived or has a reason of its own.
 */
import type { Report } from "../../../base/events.ts";
import { count, printable } from "../../../base/text.ts";
import { isBranchOrTag, type RefName } from "../../../git/ref-name.ts";
import type { PushedRef } from "../push-types.ts";
import type { Pusher, PushOutcome } from "./pusher.ts";
import { concernsOneRef, explainRefusal, type RefRefusal } from "./refusals.ts";
import { pushInSteps, refusalOf } from "./steps.ts";

type Answered = Extract<PushOutcome, { kind: "answered" }>;

/** The most refs in one push. Forges run hooks for each ref, and time out on many more. */
const maxRefsInPush = 5000;
/** A refused set of more refs than this is sampled, before it is divided. */
const maxUnsampled = { branchesAndTags: 64, others: 16 };
const sampleSize = 12;
/** After this many refused pushes in one namespace, a refused push is no longer divided. */
const maxRefusedPushes = 600;

/** Pushes `updates`, and returns the refusal of each that did not arrive. The first goes alone, before the rest. */
export async function sendRefs(
  pusher: Pusher,
  updates: readonly PushedRef[],
  report: Report,
): Promise<Map<RefName, RefRefusal>> {
  const sender = new RefSender(pusher, updates.length, report);
  // A forge makes the first branch that it receives the default.
  await sender.sendNamespace(updates.slice(0, 1));
  for (const group of byNamespace(updates.slice(1))) await sender.sendNamespace(group);
  return sender.refusals;
}

/** Groups updates by the folder under `refs/`. Branches and tags come first, and so bring most of the history. */
function byNamespace(updates: readonly PushedRef[]): PushedRef[][] {
  const groups = new Map<string, PushedRef[]>([
    ["heads", []],
    ["tags", []],
  ]);
  for (const update of updates) {
    const name = update.ref.split("/")[1]!;
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name)!.push(update);
  }
  return [...groups.values()];
}

class RefSender {
  readonly refusals = new Map<RefName, RefRefusal>();
  private maxRefs = maxRefsInPush;
  private refusedPushes = 0;
  private arrived = 0;

  constructor(
    private readonly pusher: Pusher,
    private readonly total: number,
    private readonly report: Report,
  ) {}

  sendNamespace(updates: readonly PushedRef[]): Promise<void> {
    this.refusedPushes = 0;
    return this.send(updates);
  }

  private async send(updates: readonly PushedRef[]): Promise<void> {
    for (let at = 0; at < updates.length;) {
      const batch = updates.slice(at, (at += this.maxRefs));
      await (batch.length === 1 ? this.sendOne(batch[0]!) : this.sendBatch(batch));
    }
  }

  private async sendOne(update: PushedRef): Promise<void> {
    const outcome = await this.pusher.push(new Map([[update.ref, update.new]]), true);
    if (outcome.kind === "too-large")
      this.report({ kind: "notice", message: `${printable(update.ref)} needs several pushes` });
    const refusal =
      outcome.kind === "too-large" ? await pushInSteps(this.pusher, update) : refusalOf(update.ref, outcome);
    if (!refusal) return this.advance(1);
    this.refusedPushes++;
    this.refusals.set(update.ref, refusal);
  }

  private async sendBatch(batch: readonly PushedRef[]): Promise<void> {
    const outcome = await this.pusher.push(new Map(batch.map(({ ref, new: id }) => [ref, id])), true);
    if (outcome.kind === "answered") return this.afterAnswer(batch, outcome);
    if (outcome.refusal) this.refusedPushes++;
    const { stopped } = this.pusher;
    if (stopped) return this.refuseAll(batch, () => stopped);
    if (outcome.refusal && this.refusedPushes > maxRefusedPushes)
      return this.giveUp(batch, () => outcome.refusal!);
    await this.divide(batch);
  }

  private async afterAnswer(batch: readonly PushedRef[], { statuses, messages }: Answered): Promise<void> {
    this.advance(batch.length - statuses.size);
    if (statuses.size === 0) return;
    this.refusedPushes++;
    const about = messagesByRef(messages, statuses);
    const explain = (ref: RefName): RefRefusal =>
      explainRefusal(ref, statuses.get(ref)!, statuses.size === 1 ? messages : (about.get(ref) ?? []));
    // An update hook's messages may not name their refs. While those are few, each is sent alone to get its own.
    const wantsMessages = statuses.size > 1 && statuses.size <= maxUnsampled.others && messages.length > 0;
    const isFinal = ({ ref }: PushedRef): boolean =>
      concernsOneRef(statuses.get(ref)!) && !(wantsMessages && statuses.get(ref) === "hook declined");
    const failed = batch.filter(({ ref }) => statuses.has(ref));
    this.refuseAll(failed.filter(isFinal), explain);

    const unclear = failed.filter((update) => !isFinal(update));
    if (unclear.length === 0) return;
    if (this.refusedPushes > maxRefusedPushes) return this.giveUp(unclear, explain);
    if (unclear.length < batch.length) return this.send(unclear);
    const named = batch.filter(({ ref }) => about.has(ref));
    if (named.length > 1 && named.length < batch.length) {
      await this.send(batch.filter(({ ref }) => !about.has(ref)));
      return this.send(named);
    }
    const refusedBefore = this.refusedPushes;
    await this.divide(batch);
    // If every part was accepted, it was the number of refs that the remote refused.
    if (this.refusedPushes === refusedBefore)
      this.maxRefs = Math.min(this.maxRefs, Math.ceil(batch.length / 2));
  }

  /** Sends a failed batch in two parts. A large one is given up if the remote refuses every ref of a sample. */
  private async divide(batch: readonly PushedRef[]): Promise<void> {
    let rest = batch;
    if (batch.length > maxUnsampled[isBranchOrTag(batch[0]!.ref) ? "branchesAndTags" : "others"]) {
      let refusal: RefRefusal | undefined;
      for (const update of sampleOf(batch)) {
        rest = rest.filter((other) => other !== update);
        await this.sendOne(update);
        if (!(refusal = this.refusals.get(update.ref))) break;
      }
      if (refusal) return this.giveUp(rest, () => refusal);
    }
    const middle = Math.ceil(rest.length / 2);
    await this.send(rest.slice(0, middle));
    await this.send(rest.slice(middle));
  }

  /** Records refs that were refused together, and that will not be tried one by one. */
  private giveUp(updates: readonly PushedRef[], explain: (ref: RefName) => RefRefusal): void {
    this.refuseAll(updates, (ref) => {
      const { reason, remedy } = explain(ref);
      return {
        reason: `it was refused with others, and not tried alone, since the remote refused so many like it (${reason})`,
        remedy: `${remedy} To try it alone, name it with --ref.`,
      };
    });
  }

  private refuseAll(updates: readonly PushedRef[], explain: (ref: RefName) => RefRefusal): void {
    for (const { ref } of updates) this.refusals.set(ref, explain(ref));
  }

  private advance(refs: number): void {
    if (refs === 0) return;
    this.arrived += refs;
    const { arrived: done, total, pusher } = this;
    this.report({
      kind: "progress",
      phase: "uploading",
      unit: "objects",
      done,
      total,
      bytes: pusher.sentBytes,
    });
    this.report({ kind: "detail", message: `pushed ${done} of ${count(total, "ref")}` });
  }
}

/** Returns the remote's messages that name each of the refused refs in full. */
function messagesByRef(messages: readonly string[], refused: Map<RefName, string>): Map<RefName, string[]> {
  const about = new Map<RefName, string[]>();
  for (const line of messages) {
    for (const [word] of line.matchAll(/refs\/[^\s:]+/g)) {
      const ref = [word, word.replace(/['"`.,;)]+$/, "")].find((name) => refused.has(name));
      if (!ref) continue;
      if (!about.has(ref)) about.set(ref, []);
      about.get(ref)!.push(line);
    }
  }
  return about;
}

/**
 * Chooses the refs to try alone. Rules mostly go by name, so it takes one of each form of name, the rarest forms
 * first, and then refs at even distances.
 */
function sampleOf(batch: readonly PushedRef[]): PushedRef[] {
  const forms = new Map<string, { first: PushedRef; refs: number }>();
  for (const update of batch) {
    const [, , name = "", below] = update.ref.split("/");
    const form =
      below === undefined ? name.replace(/[0-9a-f]{7,}|\d+/g, "0") : `${name.replace(/\d+/g, "0")}/`;
    const known = forms.get(form) ?? { first: update, refs: 0 };
    forms.set(form, { ...known, refs: known.refs + 1 });
  }
  const rarest = [...forms.values()].sort((a, b) => a.refs - b.refs).map(({ first }) => first);
  const spread = Array.from(
    { length: sampleSize },
    (_, nth) => batch[Math.round((nth * (batch.length - 1)) / (sampleSize - 1))]!,
  );
  return [...new Set([...rarest.slice(0, sampleSize), ...spread])];
}
