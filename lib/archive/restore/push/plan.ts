/** Compares the selected refs with the remote's, and decides what is to become of each. It writes nothing. */
import { PackvaultError } from "../../../base/errors.ts";
import { mapParallel } from "../../../base/parallel.ts";
import { printable } from "../../../base/text.ts";
import type { Oid } from "../../../git/object-id.ts";
import { clashesWith, isBranchOrTag, type RefName } from "../../../git/ref-name.ts";
import { headTarget } from "../../../git/refs.ts";
import { tipsOf } from "../../log/state.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import { type PushedRef, type PushOptions, UnrelatedRemoteError } from "../push-types.ts";
import type { Destination } from "./destination.ts";
import type { History } from "./history.ts";
import { refused, remedies } from "./refusals.ts";
import type { PushSelection } from "./select.ts";
import { isUnfinishedTag } from "./unfinished-tag.ts";
import { type FirstPage, findFirstPage, withShownBranch } from "./wiki.ts";

/** What the parts of a push share. */
export interface PushContext {
  archive: OpenArchive;
  destination: Destination;
  selection: PushSelection;
  options: PushOptions;
  /** Downloads the archive's packs, the first time that it is called. */
  history(): Promise<History>;
}

export interface PushPlan {
  /** In the order in which to push them. */
  updates: PushedRef[];
  /** The first page of a wiki, if it is to be replaced. */
  firstPage?: FirstPage;
}

/** Whether a planned update needs a push. */
export function isPending({ status }: PushedRef): boolean {
  return status === "created" || status === "fast-forward" || status === "forced";
}

export async function planPush(context: PushContext): Promise<PushPlan> {
  const { archive, destination, selection, options } = context;
  const own = new Map(Array.from(selection.refs, ([ref, { id }]) => [ref, id]));
  const head = headTarget(selection.snapshot.view.head);
  const { goals, first } = options.isWiki
    ? withShownBranch(archive, own, selection.snapshot.view, destination.listing)
    : { goals: own, first: head };
  const isSettled = (): boolean =>
    [...goals].every(([ref, id]) => destination.refs.get(ref) === id || isOneLevel(ref));
  if (!options.dryRun && !isSettled()) await destination.listAsWriter();

  const rank = ({ ref }: PushedRef): number => (ref === first ? 0 : ref === head ? 1 : 2);
  const compared = compareByName(goals, destination.refs).sort((a, b) => rank(a) - rank(b));
  const differing = compared.filter(({ status }) => status === "rewritten");
  const branches = new Map([...destination.refs].filter(([ref]) => isBranch(ref)));
  const snapshotTips = new Set(tipsOf(selection.snapshot.view));
  // A copy of the latest snapshot is this repository too, even if that was rewritten from its first commit.
  const latestTips = new Set(tipsOf(archive.state));
  const isInDoubt =
    options.requireRelated === true &&
    snapshotTips.size > 0 &&
    branches.size > 0 &&
    ![...branches.values()].some((id) => snapshotTips.has(id) || latestTips.has(id));
  const sendsPack = !options.dryRun && compared.some(isPending);
  if (differing.length === 0 && !isInDoubt && !sendsPack) return { updates: compared };

  const history = await context.history();
  const fetchFailure = await fetchTips(context, history, [
    ...differing.map(({ ref }) => ref),
    ...(isInDoubt ? branches.keys() : []),
    // Its history shows what the remote holds already, and so need not be sent.
    ...[headTarget(destination.listing?.head) ?? []].flat(),
  ]);
  const found = options.isWiki ? await findFirstPage(history, branches, snapshotTips) : undefined;
  const firstPage = options.keepsFirstPage && !found?.isPlaceholder ? undefined : found;
  if (isInDoubt && !firstPage && !(await sharesHistory(history, snapshotTips, branches.values()))) {
    const problem = `no branch of ${printable(destination.repository.url)} shares history with snapshot ${selection.snapshot.number}`;
    throw fetchFailure ?? new UnrelatedRemoteError(problem);
  }
  const types = await history.types(differing.flatMap((update) => [update.old!, update.new]));
  const updates = await mapParallel(compared, 4, async (update): Promise<PushedRef> => {
    if (update.status !== "rewritten") return update;
    if (update.ref === firstPage?.ref) return { ...update, status: "forced" };
    return decide(update, await relationOf(update, history, types), options, fetchFailure);
  });
  return { updates, firstPage };
}

/** Plans what needs no history. Every ref that has another value on the remote is `rewritten` for now. */
function compareByName(goals: Map<RefName, Oid>, present: Map<RefName, Oid>): PushedRef[] {
  const clashes = clashesWith(new Set(present.keys()));
  return Array.from(goals, ([ref, id]): PushedRef => {
    const old = present.get(ref) ?? null;
    const update: PushedRef = {
      ref,
      old,
      new: id,
      status: old === id ? "current" : old ? "rewritten" : "created",
    };
    if (old !== id && isOneLevel(ref))
      return refused(update, {
        reason: "git takes no push to a ref directly under refs/",
        remedy: remedies.otherRef,
      });
    if (old || !clashes(ref)) return update;
    const other = [...present.keys()].find(
      (name) => name.startsWith(`${ref}/`) || ref.startsWith(`${name}/`),
    )!;
    const reason = `the remote has ${printable(other)}, and git cannot hold both names`;
    return refused(update, { reason, remedy: remedies.conflict });
  });
}

/** Fetches the tips of `refs` that are not in the archive, without files if the remote allows. Returns its failure. */
async function fetchTips(
  { destination, selection }: PushContext,
  history: History,
  refs: readonly RefName[],
): Promise<PackvaultError | undefined> {
  const tips = refs.flatMap((ref) => {
    const listed = destination.listing?.refs.get(ref);
    // A tag is never a fast-forward, so only one that may be unfinished is of interest.
    return listed && (listed.peeled || !isTag(ref)) ? [listed.id] : [];
  });
  if (tips.length === 0) return undefined;
  const here = await history.types([...tips, ...destination.refs.values()]);
  const wants = tips.filter((id) => !here.has(id));
  if (wants.length === 0) return undefined;
  const shared = [...here].filter(([, type]) => type === "commit").map(([id]) => id);
  const haves = new Set([...(await history.sample(tipsOf(selection.snapshot.view))), ...shared]);
  try {
    await destination.fetchInto(history, wants, [...haves]);
    return undefined;
  } catch (error) {
    if (!(error instanceof PackvaultError) || error.code === "aborted") throw error;
    return error;
  }
}

/** Whether two sets of tips reach a common commit. If they do, they reach a common root or shallow commit too. */
async function sharesHistory(history: History, ours: Iterable<Oid>, theirs: Iterable<Oid>): Promise<boolean> {
  const roots = new Set(await history.roots(ours));
  const tips = [...theirs];
  if ((await history.roots(tips)).some((root) => roots.has(root))) return true;
  // A shallow archive may lack all that the remote has. The parents that it names are then the only evidence.
  const parents = (await mapParallel(history.shallow, 4, (id) => history.parentsOf(id))).flat();
  return tips.some((tip) => parents.includes(tip));
}

/** How the remote's value stands to the snapshot's. */
type Relation = "behind" | "ahead" | "apart" | "unknown";

async function relationOf(update: PushedRef, history: History, types: Map<Oid, string>): Promise<Relation> {
  const old = update.old!;
  if (isTag(update.ref)) {
    const isOurs = types.get(old) === "tag" && isUnfinishedTag(await history.read("tag", old), update.new);
    return isOurs ? "behind" : "apart";
  }
  if (!types.has(old)) return "unknown";
  if (types.get(old) !== "commit" || types.get(update.new) !== "commit") return "apart";
  const base = await history.mergeBase(old, update.new);
  return base === old ? "behind" : base === update.new ? "ahead" : "apart";
}

function decide(
  update: PushedRef,
  relation: Relation,
  { force, refs = [] }: PushOptions,
  fetchFailure: PackvaultError | undefined,
): PushedRef {
  const isNamed = refs.length > 0;
  if (relation === "behind") return { ...update, status: "fast-forward" };
  if (relation === "ahead" && !isNamed) return { ...update, status: "ahead" };
  if (relation === "unknown" && !(force && isNamed)) {
    // It may be ahead, and then `force` alone must not move it.
    const reason = `the remote has another value, whose history could not be read${fetchFailure ? `: ${fetchFailure.problem}` : ""}`;
    const remedy = "Run the command again, or name it with --ref and add --force to move it back.";
    return { ...update, reason, remedy };
  }
  if (force) return { ...update, status: "forced" };
  const reason =
    relation === "ahead"
      ? "the remote has commits on top of the snapshot's"
      : isTag(update.ref)
        ? "the remote's tag points at another object"
        : "the remote has commits that the snapshot lacks";
  return { ...update, reason, remedy: remedies.force };
}

/** Returns the remote's branches and tags that are not among `updates`. */
export function extraRefsOf(present: Map<RefName, Oid>, updates: readonly PushedRef[]): RefName[] {
  const planned = new Set(updates.map(({ ref }) => ref));
  return [...present.keys()].filter((ref) => isBranchOrTag(ref) && !planned.has(ref));
}

/** Whether a ref is like `refs/stash`, which receive-pack refuses as a "funny refname". */
function isOneLevel(ref: RefName): boolean {
  return !ref.includes("/", "refs/".length);
}

function isBranch(ref: RefName): boolean {
  return ref.startsWith("refs/heads/");
}

function isTag(ref: RefName): boolean {
  return ref.startsWith("refs/tags/");
}
