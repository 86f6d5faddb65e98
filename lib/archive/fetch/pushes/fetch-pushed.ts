/**
 * Fetches the ids that pushes name along with the listed tips, in such a way that no pushed id can keep the listed
 * state out of the archive.
 */
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import type { Oid } from "../../../git/object-id.ts";
import type { FetchContext } from "../context.ts";
import { type Fetched, fetchPack, findWants, type NeedsSteps } from "../fetch-pack.ts";
import type { FetchPlan } from "../plan.ts";
import type { SelectedPush } from "./select.ts";

/** The failures that one unusable id can cause. Any other is about the store or this run. */
const sourceCodes = [
  ...["want-refused", "server", "protocol", "network", "not-found", "unsupported"],
  ...["corrupt-pack", "missing-object", "malformed-object", "limit", "too-large", "no-progress"],
] as PackvaultError["code"][];

/**
 * One run's fetches. Usually one pack holds everything. If that fails or does not fit, the listed tips are fetched
 * first, and the pushed ids wait: the run then lists the source again for each such push, and fetches it alone.
 */
export class PushedIds {
  /** The ids that the source will not send, each with the reason. */
  readonly unserved = new Map<Oid, string>();
  /** The first failure to fetch a delivered id that a later run may get. The run throws it at its end. */
  failure: PackvaultError | undefined;
  /** Whether the last fetch left ids for a later snapshot of this run. */
  hasWaiting = false;
  /** The ids that this run does not ask for again. */
  private readonly settled = new Set<Oid>();
  private asked: Oid[] = [];
  private isOneByOne = false;

  /** Returns undefined if the fetch needs steps, and the run is too brief for them. */
  async fetch(
    context: FetchContext,
    plan: FetchPlan,
    pushes: readonly SelectedPush[],
  ): Promise<Fetched | undefined> {
    const listed = new Set(plan.tips);
    const named = new Set(pushes.flatMap(idsOf).filter((id) => !listed.has(id)));
    const lacking = named.size > 0 ? await context.archived.lacking([...named]) : [];
    for (;;) {
      const open = new Set(lacking.filter((id) => !this.settled.has(id)));
      const openOf = (push: SelectedPush): Oid[] => idsOf(push).filter((id) => open.has(id));
      this.asked = this.isOneByOne ? (pushes.map(openOf).find((ids) => ids.length > 0) ?? []) : [...open];
      this.hasWaiting = open.size > this.asked.length;
      const wider = withTips(context, plan, this.asked);
      if (open.size === 0) return inSteps(context, wider, await fetchPack(context, wider));

      let overflow: NeedsSteps["overflow"];
      try {
        const fetched = await fetchPack(context, wider);
        if (this.isOneByOne || !fetched.needsSteps) return await inSteps(context, wider, fetched);
        overflow = fetched.overflow;
      } catch (error) {
        if (!hasCode(error, ...sourceCodes)) throw error;
        if (this.noteFailure(error, pushes, listed)) continue;
      }

      // An id that is given up is not asked for again, so a share of the memory or disk must not be the reason.
      if (context.options.hasShare)
        throw new PackvaultError("too-large", "the pushed commits need a run of their own");
      this.isOneByOne = true;
      const wants = await findWants(context, plan);
      if (wants.length === 0) continue;
      [this.asked, this.hasWaiting] = [[], true];
      // If the pack was too large, the listed tips are the likely cause, so they are not tried whole a second time.
      const isLarge = overflow && !context.options.isBrief;
      const fetched = await fetchPack(context, withTips(context, plan, []), isLarge ? overflow : undefined);
      return inSteps(context, plan, fetched);
    }
  }

  /** Call this once the snapshots of a fetch are committed, so that an id which none of them needed is not fetched again. */
  settle(): void {
    for (const id of this.asked) this.settled.add(id);
  }

  /** Blames a failure on one of the ids that were asked for, if that is possible, and says whether it was. */
  private noteFailure(error: PackvaultError, pushes: readonly SelectedPush[], listed: Set<Oid>): boolean {
    // Git, JGit and Dulwich all name the id that they refuse.
    const refused = hasCode(error, "want-refused")
      ? /\b[0-9a-f]{40,64}\b/.exec(error.message)?.[0]
      : undefined;
    if (refused && listed.has(refused)) throw error;
    // Of one push's two ids the old one is given up first, as the new one matters more.
    const id =
      this.asked.find((each) => each === refused) ?? (this.isOneByOne ? this.asked.at(-1) : undefined);
    if (!id) return false;
    this.settled.add(id);
    // Git's words for an id whose history it has partly deleted. Trying again will not bring that back.
    const mayPass = error.retryable && !/possible repository corruption/.test(error.message);
    // Nothing would bring a push from the history back to a later run, so its failure is recorded at once.
    const isDelivered = pushes.some((push) => push.origin === "delivery" && idsOf(push).includes(id));
    if (mayPass && isDelivered) this.failure ??= error;
    else this.unserved.set(id, error.problem);
    return true;
  }
}

export function idsOf({ old, new: id }: SelectedPush): Oid[] {
  return [id, old].filter((each) => typeof each === "string");
}

/** Returns the plan with more tips, on the archive's present state, since a failed fetch may have committed steps. */
function withTips({ archive }: FetchContext, plan: FetchPlan, more: Oid[]): FetchPlan {
  return { ...plan, base: archive.state, tips: [...plan.tips, ...more] };
}

/** Finishes a fetch that does not fit one pack, or that an earlier run did not finish. An ordinary push skips this. */
async function inSteps(
  context: FetchContext,
  plan: FetchPlan,
  fetched: Fetched | NeedsSteps,
): Promise<Fetched | undefined> {
  if (!fetched.needsSteps) return fetched;
  if (context.options.isBrief) return undefined;
  return (await import("../steps/steps.ts")).fetchInSteps(context, plan, fetched);
}
