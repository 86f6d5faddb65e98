/** Chooses the haves: the archived commits to tell the server about, so that it leaves their history out of the pack. */
import { mapParallel } from "../../base/parallel.ts";
import type { Oid } from "../../git/object-id.ts";
import { peeledTips, type Refs } from "../../git/refs.ts";
import { shallowCommitsOf, type View } from "../log/state.ts";
import { CommitGraph, CommitQueue } from "./commit-graph.ts";
import type { FetchContext } from "./context.ts";

/** How many more commits each round of negotiation asks the server about. */
const rounds = [32, 256, 2048, 16384];
const maxWalkedTips = 256;
/** For a plain push: how many branches, and how many refs of any kind, are offered beside the old tips. */
const recentTips = 128;

/**
 * Returns the archived tips, and older commits in place of tips that the server has dropped. The commits that the wants
 * most likely descend from come first.
 */
export async function findHaves(context: FetchContext, wants: readonly Oid[]): Promise<Oid[]> {
  const { archive, listing, remote } = context;
  const { state } = archive;
  const moved = movedTips(state, listing.refs);
  const common = moved.length > 0 ? await remote.common(wants, moved) : undefined;
  const dropped = moved.filter((id) => !common?.has(id)).slice(0, maxWalkedTips);
  if (dropped.length === 0) {
    return isPlainPush(context, wants)
      ? [...new Set([...moved, ...recent(state.refs)])]
      : withEveryTip(moved, state);
  }
  const onServer = [...peeledTips(listing.refs), ...(common ?? []), ...(state.progress?.tips ?? [])];
  return withEveryTip([...moved, ...(await findOlder(context, wants, dropped, onServer))], state);
}

/** Returns `haves`, followed by the other archived tips, those that changed last first. */
export function withEveryTip(haves: readonly Oid[], { refs, head }: View): Oid[] {
  const detached = head && "id" in head ? [head.id] : [];
  return [...new Set([...haves, ...detached, ...[...peeledTips(refs)].reverse()])];
}

/** Returns the archived tips that the source no longer lists, under any name. */
function movedTips({ refs, head }: View, listed: Refs): Oid[] {
  const moved = new Set<Oid>();
  refs.forEach(({ id, peeled }, name) => {
    if (listed.get(name)?.id !== id) moved.add(peeled ?? id);
  });
  if (head && "id" in head) moved.add(head.id);
  for (const { id, peeled } of listed.values()) moved.delete(peeled ?? id);
  return [...moved];
}

/**
 * Whether the archive has many refs, and every want is the new tip of one of them. Such a push offers only recent tips,
 * since thousands of haves would be far larger than its pack. `ResendCheck` notices if that was too few.
 */
function isPlainPush({ listing, archive }: FetchContext, wants: readonly Oid[]): boolean {
  const { refs, shallow } = archive.state;
  if (refs.size <= 2 * recentTips || shallow.length > 0) return false;
  const others = new Set(wants);
  listing.refs.forEach(({ id }, name) => {
    if (others.has(id) && refs.has(name)) others.delete(id);
  });
  return others.size === 0;
}

/** Returns the tips of the branches, and of the refs of any kind, that changed last. */
function recent(refs: Refs): Oid[] {
  const all = [...refs.keys()];
  const branches = all.filter((name) => name.startsWith("refs/heads/"));
  const names = [branches, all].flatMap((some) => some.slice(-recentTips).reverse());
  return names.map((name) => refs.get(name)!).map(({ id, peeled }) => peeled ?? id);
}

/** Returns haves in place of dropped `tips`. It walks down until every path has met a commit that the server has. */
async function findOlder(
  context: FetchContext,
  wants: readonly Oid[],
  tips: Oid[],
  onServer: readonly Oid[],
): Promise<Oid[]> {
  const { archive, archived, remote } = context;
  const graph = new CommitGraph(
    (id) => archived.read(id),
    archive.format,
    new Set(shallowCommitsOf(archive.state)),
  );
  const queue = new CommitQueue(graph);
  await mapParallel(tips, 8, (id) => queue.add(id));
  const known = new Set(onServer);
  const haves: Oid[] = [];
  for (const size of rounds) {
    const asked: Oid[] = [];
    while (asked.length < size && queue.hasAnyOutside(known)) {
      archive.budget.require();
      const { id, parents } = queue.pop()!;
      if (known.has(id)) continue;
      for (const parent of parents) {
        asked.push(parent);
        if (!known.has(parent)) await queue.add(parent);
      }
    }
    if (asked.length === 0) break;
    const common = await remote.common(wants, asked);
    // If the server cannot be asked which commits it has, offer all those of the first few rounds.
    haves.push(...(common ?? asked));
    if (!common && haves.length > 256) break;
    for (const id of common ?? [])
      for (const ancestor of graph.ancestorsOutside(id, known)) known.add(ancestor);
  }
  return haves;
}
