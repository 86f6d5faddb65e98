/** Orders the objects of some packs so that the versions of each file and directory come together, newest first. */
import { parseCommit, typeCodes } from "../../git/object.ts";
import type { TreeCursor } from "../fsck/tree-reader.ts";
import type { Pacer } from "../read/pacer.ts";
import { none, type PackEntries } from "../read/pack-entries.ts";
import { TreeDiffReader } from "../read/tree-diff-reader.ts";

export interface PathOrder {
  /** The given entries: commits, then trees, blobs and tags. Similar names are near each other. */
  order: Uint32Array;
  /** A hash of each entry's path. It is 0 for a root tree, and for an object that no commit in the packs reaches. */
  paths: Int32Array;
}

/** One commit of the packs. `time` is corrected to be later than that of its parents, once `parents` is empty. */
interface DatedCommit {
  tree: number;
  parents: number[];
  time: number;
}

/** Walks the commits among `used` from the newest, and gives each object the first path at which it is met. */
export async function orderByPath(entries: PackEntries, used: Uint32Array, pacer: Pacer): Promise<PathOrder> {
  const { objects, count } = entries;
  const types = Buffer.concat(objects.packs.map(({ index }) => index.types));
  const [names, paths] = [new Uint32Array(count), new Int32Array(count)];
  /** When each object was met, counting from 1. */
  const ranks = new Uint32Array(count);
  const unread: number[] = [];
  let [met, tree] = [0, none];
  const meet = (entry: number): boolean => {
    if (entry === none || ranks[entry] !== 0) return false;
    ranks[entry] = ++met;
    if (types[entry] === typeCodes.tree) unread.push(entry);
    return true;
  };
  const onLink = (data: Buffer, link: TreeCursor): void => {
    const entry = entries.find(data, link.idStart);
    if (!meet(entry)) return;
    let [name, path] = [0, paths[tree]!];
    for (let at = link.nameStart; at < link.idStart; at++) {
      // The last characters count most, so that files of one kind sort together.
      name = (name >>> 2) + (data[at]! << 24);
      path = Math.imul(path ^ data[at]!, 0x01000193);
    }
    [names[entry], paths[entry]] = [name, path];
  };
  // An entry that is the same in a directory's last version has been met already, so it can always be skipped.
  const trees = new TreeDiffReader(objects.format, () => true, onLink);

  const commits = used.filter((entry) => types[entry] === typeCodes.commit);
  for (const commit of await newestFirst(entries, commits, pacer)) {
    for (meet(commit.tree); unread.length > 0;) {
      const { data } = objects.readAt(entries.locationOf((tree = unread.pop()!)));
      trees.read(tree, data);
      if (pacer.isDue(data.length)) await pacer.pause();
    }
  }
  for (const entry of used) ranks[entry] ||= ++met;
  const order = used.toSorted(
    (a, b) =>
      types[a]! - types[b]! || names[a]! - names[b]! || paths[a]! - paths[b]! || ranks[a]! - ranks[b]!,
  );
  return { order, paths };
}

/** Sorts commits by time, and each before its parents even if their times are equal or wrong. */
async function newestFirst(entries: PackEntries, numbers: Uint32Array, pacer: Pacer): Promise<DatedCommit[]> {
  const { objects } = entries;
  const find = (id: string): number => entries.find(Buffer.from(id, "hex"));
  const commits = new Map<number, DatedCommit>();
  for (const entry of numbers) {
    const { data } = objects.readAt(entries.locationOf(entry));
    const { tree, parents, time } = parseCommit(data, objects.format);
    commits.set(entry, { tree: find(tree), parents: parents.map(find), time });
    if (pacer.isDue(data.length)) await pacer.pause();
  }
  for (const stack = [...commits.values()]; stack.length > 0;) {
    const commit = stack.at(-1)!;
    const parent = commits.get(commit.parents.at(-1) ?? none);
    if (commit.parents.length === 0) stack.pop();
    else if (parent && parent.parents.length > 0) stack.push(parent);
    else {
      commit.parents.pop();
      if (parent) commit.time = Math.max(commit.time, parent.time + 1);
    }
  }
  return [...commits.values()].sort((a, b) => b.time - a.time);
}
