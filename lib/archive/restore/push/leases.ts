/** Has the remote's refs archived before any is forced, and takes each lease from what was archived. */
import { messageOf, PackvaultError } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import type { Oid } from "../../../git/object-id.ts";
import type { RefName } from "../../../git/ref-name.ts";
import { throwIfAborted } from "../../../remote/retry.ts";
import type { PushedRef } from "../push-types.ts";
import type { PushContext, PushPlan } from "./plan.ts";

/**
 * Returns the plan's updates, in which a `forced` one is left only if the store holds its old value. The push names
 * that value, so the remote refuses it if the ref has moved since.
 */
export async function withLeases(
  { archive, options }: PushContext,
  { updates, firstPage }: PushPlan,
): Promise<PushedRef[]> {
  const needsLease = ({ ref, status }: PushedRef): boolean =>
    status === "forced" && !(ref === firstPage?.ref && firstPage.isPlaceholder);
  if (!updates.some(needsLease)) return updates;
  let preserved: ReadonlyMap<RefName, Oid> | undefined;
  let failure = "nothing was given to archive it with";
  try {
    preserved = await options.preserve?.();
  } catch (error) {
    throwIfAborted(archive.budget.signal);
    failure = error instanceof PackvaultError ? error.message : printable(messageOf(error));
  }
  return updates.map((update): PushedRef => {
    if (!needsLease(update)) return update;
    const unforced = (reason: string, remedy: string): PushedRef => ({
      ...update,
      status: "rewritten",
      reason: `it was not forced, since ${reason}`,
      remedy,
    });
    if (!preserved) {
      const remedy = "Forcing needs write access to the store. Mend the cause, and run the command again.";
      return unforced(`its present value could not be archived: ${failure}`, remedy);
    }
    const lease = preserved.get(update.ref);
    if (!lease) {
      const remedy = "Check that the source's refspecs include it, and run the command again.";
      return unforced("the archive of the remote lacks it", remedy);
    }
    return { ...update, old: lease };
  });
}
