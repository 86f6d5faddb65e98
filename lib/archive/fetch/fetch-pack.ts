/** Fetches all that a plan needs in one pack, or finds that it must be fetched in steps. */
import type { Oid } from "../../git/object-id.ts";
import type { Listing } from "../../remote/remote.ts";
import type { State } from "../log/state.ts";
import type { FetchContext } from "./context.ts";
import { downloadConnected, Overflow } from "./download.ts";
import { findHaves, withEveryTip } from "./haves.ts";
import type { IncomingPack } from "./incoming-pack.ts";
import type { FetchPlan } from "./plan.ts";
import { ResendCheck, Resent } from "./resent-commits.ts";

/** How often a pack is asked for while it holds archived commits. The last is stored whatever it holds. */
const maxRequests = 4;

/** A finished fetch: `base` and `pack` together hold all that the plan's tips reach. */
export interface Fetched {
  needsSteps: false;
  /** The state to commit the snapshot on. It is the plan's own, unless steps have been committed since. */
  base: State;
  /** Checked, and not stored yet. The caller must close it. Absent if the archive had every object. */
  pack?: IncomingPack;
}

/** A fetch that has to go on in steps, with what has been learnt so far. */
export interface NeedsSteps {
  needsSteps: true;
  wants: Oid[];
  haves: Oid[];
  /** Why one pack did not fit. Absent if none was tried, because an earlier run began steps or was killed. */
  overflow?: Overflow;
}

/** `overflow` is that of a try which the caller has made already. */
export async function fetchPack(
  context: FetchContext,
  plan: FetchPlan,
  overflow?: Overflow,
): Promise<Fetched | NeedsSteps> {
  const { archive, options, stalls } = context;
  const { base, deepen } = plan;
  const wants = await findWants(context, plan);
  if (wants.length === 0 && !base.progress?.deepening) return { needsSteps: false, base };

  await stalls.load();
  let haves = wants.length > 0 ? await findHaves(context, wants) : [];
  const needsSteps = (cause: Overflow | undefined): NeedsSteps => {
    return { needsSteps: true, wants, haves: withEveryTip(haves, base), overflow: cause };
  };
  if (base.progress || stalls.count > 0 || overflow) return needsSteps(overflow);

  const untilMs = wholeFetchDeadline(context);
  // In a shallow history a commit may be sent again for the sake of its parents.
  const mayAskAgain = base.packs.length > 0 && base.shallow.length === 0 && !deepen;
  for (let requests = 1; ; requests++) {
    archive.budget.require();
    const request = { wants, haves, deepen, thin: options.thin, includeTag: options.includeTag };
    const resendCheck = mayAskAgain && requests < maxRequests ? new ResendCheck(context, request) : undefined;
    try {
      const pack = await downloadConnected(context, request, { untilMs, resendCheck });
      return { needsSteps: false, base, pack };
    } catch (error) {
      if (error instanceof Overflow) return needsSteps(error);
      if (!(error instanceof Resent)) throw error;
      haves = [...error.commits, ...haves];
    }
  }
}

/** Returns the tips that the archive lacks. A shallow request wants them all, since it can add to their history. */
export async function findWants({ archived }: FetchContext, { tips, deepen }: FetchPlan): Promise<Oid[]> {
  return deepen ? tips : archived.lacking(tips);
}

/** Whether the server has a capability that a fetch in steps can use. */
export function canSplit({ canDeepen, canFilter }: Listing): boolean {
  return canDeepen || canFilter;
}

/** Returns when to give up on a single pack: after half the time left, so that the rest can be used for steps. */
export function wholeFetchDeadline({ listing, archive, options }: FetchContext): number {
  return canSplit(listing) && !options.isBrief ? Date.now() + archive.budget.leftMs / 2 : Infinity;
}
