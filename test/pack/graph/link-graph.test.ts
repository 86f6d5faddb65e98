import { defaultLimits } from "../../../lib/base/limits.ts";
import { GraphWalk, LinkGraph } from "../../../lib/pack/graph/link-graph.ts";
import { decodeLinks, encodeLinks } from "../../../lib/pack/graph/pack-links.ts";
import { readLinks } from "../../../lib/pack/graph/read-links.ts";
import { LocalObjects } from "../../../lib/pack/read/local-objects.ts";
import { TestRepository } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { index, packOf, reachedBy } from "../support/indexing.ts";

/** A history whose large trees make deltas, and hold the same blob under several names. */
function historyOf(format) {
  const repository = new TestRepository(undefined, format);
  const random = new Random(3);
  const edit = () => [
    `${random.pick(["", "lib/", "lib/deep/"])}file-${random.int(40)}`,
    random.chance(0.2) ? null : `content ${random.int(random.pick([3, 300]))}\n`,
  ];
  const ids = repository.commitAll(
    Array.from({ length: 80 }, (_, n) => ({
      files: Object.fromEntries(Array.from({ length: n === 0 ? 100 : 3 }, edit)),
      parents: n > 10 && n % 7 === 0 ? [`:${n}`, `:${n - 5}`] : undefined,
    })),
  );
  repository.git("tag", "-a", "-m", "Release", "v1", ids[20]);
  return { repository, ids };
}

async function linksOf(pack, format) {
  const objects = new LocalObjects([await index(pack, { format })], format, defaultLimits);
  return readLinks(objects).finally(() => objects.close());
}

describe.each(["sha1", "sha256"])("in a graph of two %s packs", (format) => {
  const { repository, ids } = historyOf(format);
  let graph;
  beforeAll(async () => {
    const packs = [packOf(repository, [ids[40], "v1"]), packOf(repository, ["main", `^${ids[40]}`], [])];
    graph = new LinkGraph(format, await Promise.all(packs.map((pack) => linksOf(pack, format))));
  });

  test("each commit reaches what git says, alone and after other walks", () => {
    const random = new Random(1);
    for (const id of ids) {
      const other = random.pick(ids);
      const walk = new GraphWalk(graph);
      expect(walk.walk([id], [id])).toEqual([]);
      expect([...walk.ids()].sort()).toEqual(reachedBy(repository, "--no-walk", id));
      walk.walk([other], [id, other]);
      expect([...walk.ids()].sort()).toEqual(reachedBy(repository, "--no-walk", id, other));
    }
    const tag = repository.git("rev-parse", "v1");
    const walk = new GraphWalk(graph);
    walk.walk([ids.at(-1), tag], []);
    expect([...walk.ids()].sort()).toEqual(reachedBy(repository, "main", "v1"));
    expect(graph.peel(tag)).toBe(ids[20]);
    expect(graph.parentsOf(ids[14])).toEqual([ids[13], ids[8]]);
  });

  test("a commit is whole without an object unless git says that it reaches it", () => {
    const reached = ids.map((id) => new Set(reachedBy(repository, id)));
    const shallow = [];
    for (const hidden of [...reached.at(-1)].filter((_, nth) => nth % 9 === 0)) {
      const walk = new GraphWalk(graph.without([hidden]));
      const whole = ids.toReversed().map((id) => walk.isWhole(id, shallow));
      expect(whole.reverse()).toEqual(reached.map((objects) => !objects.has(hidden)));
      expect([...walk.missing]).toEqual([hidden]);
    }
  });

  test("saved links are read back, unless they are damaged or of another pack", () => {
    const [links, other] = graph.packs;
    const bytes = encodeLinks(other);
    expect(encodeLinks(decodeLinks(bytes, other.index)).equals(bytes)).toBe(true);
    expect([...decodeLinks(bytes, other.index).records]).toEqual([...other.records]);
    expect(decodeLinks(bytes, links.index)).toBeUndefined();
    bytes[bytes.length >> 1] ^= 1;
    expect(decodeLinks(bytes, other.index)).toBeUndefined();
  });
});
