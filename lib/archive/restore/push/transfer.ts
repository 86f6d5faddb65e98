/** Carries out the plan's ref updates: gains write access, sends them, and observes what arrived. */
import type { Oid } from "../../../git/object-id.ts";
import { isBranchOrTag } from "../../../git/ref-name.ts";
import type { Capabilities } from "../../../remote/capabilities.ts";
import type { PushedRef } from "../push-types.ts";
import { isWriteDenied } from "./destination.ts";
import { isPending, type PushContext } from "./plan.ts";
import { Pusher } from "./pusher.ts";
import { refused, remedies } from "./refusals.ts";
import { sendRefs } from "./send-refs.ts";

export interface PushAccess {
  updates: PushedRef[];
  /** Absent if nothing is to be pushed. */
  capabilities?: Capabilities;
}

/** Checks that the remote takes pushes, if any is needed, and that each ref still has the value that is planned on. */
export async function gainAccess({ destination }: PushContext, planned: PushedRef[]): Promise<PushAccess> {
  if (!planned.some(isPending)) return { updates: planned };
  await destination.beforeWrite();
  try {
    const { refs, capabilities } = await destination.advertise();
    const updates = planned.map((update): PushedRef => {
      const now = refs.get(update.ref);
      if (!isPending(update) || !now || now === update.old) return update;
      return now === update.new
        ? { ...update, old: now, status: "current" }
        : { ...moved(update, now), old: now };
    });
    return { updates, capabilities };
  } catch (error) {
    return { updates: withoutAccess(planned, error) };
  }
}

/** Pushes, and then asks the remote what it holds. A remote may accept a ref and then drop or move it. */
export async function transferRefs(
  { archive, destination, history, options }: PushContext,
  { updates: planned, capabilities }: PushAccess,
): Promise<{ updates: PushedRef[]; bytes: number }> {
  const pending = planned.filter(isPending);
  if (!capabilities || pending.length === 0) return { updates: planned, bytes: 0 };
  const pusher = await Pusher.start(
    destination,
    await history(),
    capabilities,
    pending,
    options.maxPushBytes,
  );
  let refusals: Awaited<ReturnType<typeof sendRefs>>;
  try {
    refusals = await sendRefs(pusher, pending, archive.report);
  } catch (error) {
    return { updates: withoutAccess(planned, error), bytes: 0 };
  }
  const observed = await destination.observe(
    pending.map(({ ref }) => ref).filter((ref) => !refusals.has(ref)),
  );
  const updates = planned.map((update): PushedRef => {
    const now = observed.get(update.ref);
    if (!isPending(update) || now === update.new) return update;
    const refusal = refusals.get(update.ref);
    if (refusal)
      return !now || now === pusher.values.get(update.ref) ? refused(update, refusal) : moved(update, now);
    return refused(update, {
      reason: `the remote accepted it, but now ${now ? `has it at ${now}` : "lacks it"}`,
      remedy: "Check the remote's hooks, and whether someone else is pushing.",
    });
  });
  return { updates, bytes: pusher.sentBytes };
}

function moved(update: PushedRef, now: Oid): PushedRef {
  const reason = `it moved to ${now} on the remote during the restore, and was left there`;
  return { ...update, status: "rewritten", reason, remedy: remedies.changed };
}

/**
 * Leaves out the pending refs if the remote is read-only and has every branch and tag, and otherwise throws `error`.
 * Such a remote is restored: it may never have taken the other refs.
 */
function withoutAccess(planned: PushedRef[], error: unknown): PushedRef[] {
  const isNeeded = (update: PushedRef): boolean => isPending(update) && isBranchOrTag(update.ref);
  if (!isWriteDenied(error) || planned.some(isNeeded)) throw error;
  const refusal = { reason: error.problem, remedy: remedies.write };
  return planned.map((update) => (isPending(update) ? refused(update, refusal) : update));
}
