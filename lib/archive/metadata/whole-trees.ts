/** Makes trees that do without the objects which a graph lacks: those that a purge hides, or that damage has cost. */
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { encodeTree, type GitObject, hashObject, parseTree } from "../../git/object.ts";
import { GraphWalk, type LinkGraph } from "../../pack/graph/link-graph.ts";
import { damaged } from "../log/document.ts";
import type { ObjectReader } from "./commits.ts";

type Entry = Parameters<typeof encodeTree>[0][number];

const noShallow: Oid[] = [];

/** It reads only the trees on the way to a lacking object. No pack may be added to the graph meanwhile. */
export class WholeTrees {
  /** The trees that the graph does not have yet. */
  readonly made = new Map<Oid, GitObject>();
  private readonly results = new Map<string, Oid | undefined>();
  private readonly walk: GraphWalk;
  private readonly format: ObjectFormat;

  constructor(
    private readonly graph: LinkGraph,
    private readonly stored: ObjectReader,
  ) {
    this.walk = new GraphWalk(graph);
    this.format = graph.format;
  }

  isWhole(id: Oid): boolean {
    return this.walk.isWhole(id, noShallow);
  }

  /** Returns the paths under the tree `id` at which an object is lacking. A folder's ends in a slash. */
  async lackingPaths(id: Oid, path = ""): Promise<string[]> {
    if (this.isWhole(id)) return [];
    if (!this.graph.has(id)) return [path || "/"];
    const paths: string[] = [];
    for (const { name, id: child, type } of await this.entriesOf(id))
      paths.push(...(await this.lackingPaths(child, `${path}${name}${type === "tree" ? "/" : ""}`)));
    return paths;
  }

  /**
   * Returns a whole tree in place of `id`, or undefined if nothing of it is left. A lacking file or folder is taken from
   * the same path of `earlier`, which must be whole, and otherwise left out.
   */
  async mend(id: Oid, earlier?: Oid): Promise<Oid | undefined> {
    if (this.isWhole(id)) return id;
    if (!this.graph.has(id)) return earlier;
    const key = `${id} ${earlier}`;
    if (!this.results.has(key)) this.results.set(key, await this.mendEntries(id, earlier));
    return this.results.get(key);
  }

  /** Reads a stored object, or one that was made. */
  async read(id: Oid): Promise<GitObject | undefined> {
    return this.made.get(id) ?? this.stored.read(id);
  }

  private async mendEntries(id: Oid, earlier: Oid | undefined): Promise<Oid | undefined> {
    const before = new Map((earlier ? await this.entriesOf(earlier) : []).map((old) => [old.name, old]));
    const entries: Entry[] = [];
    for (const entry of await this.entriesOf(id)) {
      const old = before.get(entry.name);
      const mended = await this.mend(entry.id, old?.type === entry.type ? old.id : undefined);
      if (mended) entries.push({ ...entry, id: mended });
    }
    if (entries.length === 0) return undefined;
    const tree = encodeTree(entries);
    const treeId = hashObject(tree, this.format);
    if (!this.graph.has(treeId)) this.made.set(treeId, tree);
    return treeId;
  }

  private async entriesOf(id: Oid): Promise<Entry[]> {
    const tree = await this.read(id);
    if (!tree) throw damaged(`no pack holds tree ${id}`);
    return [...parseTree(tree.data, this.format)].flatMap(({ name, id: child, type }) =>
      type ? { name: name.toString(), id: child, type } : [],
    );
  }
}
