/**
 * The `restoreToRemote` operation: pushes a snapshot and its LFS objects to a remote. It selects the refs, plans by
 * comparing them with the remote's, takes leases, sends, and observes what arrived. The parts are in push/.
 */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { compareRefNames } from "../../git/ref-name.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import type { ArchiveName } from "../log/location.ts";
import { withOpenArchive } from "../open/open-archive.ts";
import { mayHoldPointers } from "./lfs.ts";
import type { PushedRef, PushOptions, PushResult } from "./push-types.ts";
import { Destination } from "./push/destination.ts";
import { History } from "./push/history.ts";
import { withLeases } from "./push/leases.ts";
import { pushLfs } from "./push/lfs.ts";
import { extraRefsOf, isPending, planPush, type PushContext, type PushPlan } from "./push/plan.ts";
import { selectForPush } from "./push/select.ts";
import { gainAccess, transferRefs } from "./push/transfer.ts";
import { restoreResult, withSnapshot } from "./snapshot.ts";

/**
 * Pushes a snapshot, and returns what became of each ref. It never deletes a ref, and resumes when it is run again.
 * A ref or an LFS object that does not arrive is in the result: it throws only when nothing can be done.
 */
export function restoreToRemote(
  name: ArchiveName,
  url: string | Repository,
  options: PushOptions,
): Promise<PushResult> {
  return withOpenArchive(name, options, async (archive) => {
    const repository = typeof url === "string" ? parseRepository(url) : url;
    const destination = await Destination.open(archive, repository, options);
    try {
      // All that reads the archive's packs is in here, since it runs again if they are replaced meanwhile.
      const { context, plan, pointers } = await withSnapshot(archive, options.at, async (opened) => {
        const selection = await selectForPush(archive, opened, options);
        const { snapshot, refs } = selection;
        const selected = { ...snapshot, view: { ...snapshot.view, refs, head: null } };
        let copy: Promise<History> | undefined;
        const history = (): Promise<History> => (copy ??= History.copy(archive, selected, options.env));
        const context = { archive, destination, selection, options, history };
        if (!(options.dryRun && options.isAbsent)) await destination.list(!options.dryRun && refs.size > 0);
        const plan = await planPush(context);
        return { context, plan, pointers: await pointersOf(context, plan.updates) };
      });
      return await carryOut(context, plan, pointers);
    } finally {
      await destination.close();
    }
  });
}

/** Returns the LFS pointers of the refs that are on the remote, or are to be pushed. */
async function pointersOf(context: PushContext, updates: readonly PushedRef[]): Promise<LfsPointer[]> {
  const wanted = updates.filter(
    (update) => isPending(update) || ["current", "ahead"].includes(update.status),
  );
  if (wanted.length === 0) return [];
  const refs = new Map(wanted.map(({ ref, new: id }) => [ref, { id }]));
  return (await mayHoldPointers(context.archive)) ? (await context.history()).lfsPointers(refs) : [];
}

async function carryOut(context: PushContext, plan: PushPlan, pointers: LfsPointer[]): Promise<PushResult> {
  const { archive, destination, selection, options } = context;
  const { snapshot, refs, skippedRefs } = selection;
  const { head, shallow } = snapshot.view;
  const isWhole = !options.refs?.length;
  if (isWhole && head && "id" in head)
    archive.warn(`HEAD is detached at ${head.id}, which a push cannot carry`);

  const planned = options.dryRun ? plan.updates : await withLeases(context, plan);
  const access = options.dryRun ? { updates: planned } : await gainAccess(context, planned);
  // GitHub and GitLab refuse commits whose LFS objects they lack, so those go first.
  let lfs = await pushLfs(context, pointers);
  const { updates, bytes } = await transferRefs(context, access);
  if (lfs.isTooEarly && !destination.listing) lfs = await pushLfs(context, pointers);

  const restored = { ...snapshot, view: { ...snapshot.view, refs } };
  return {
    ...restoreResult(archive, restored, destination.repository.url, { bytes, shallow, lfs }),
    ...(options.dryRun && { dryRun: true }),
    updates: updates.toSorted((a, b) => compareRefNames(a.ref, b.ref)),
    skippedRefs,
    extraRefs: isWhole ? extraRefsOf(destination.refs, updates).sort(compareRefNames) : [],
  };
}
