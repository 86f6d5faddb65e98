import { MiB } from "../../../lib/base/limits.ts";
import { ByteView } from "../../../lib/pack/format/bytes.ts";
import { KeptEntries } from "../../../lib/pack/index/kept-entries.ts";
import { Random } from "../../support/random.ts";
import { blob, buildPack, delta, noise } from "../support/build-pack.ts";
import { idxFromGit, index } from "../support/indexing.ts";

/** 300 entries that fill the buffers many times. Some deltas have a base from long ago, and one blob never fits. */
function largeEntries() {
  const random = new Random(1);
  const [items, sizes] = [[blob(noise(MiB))], [MiB]];
  for (let nth = 1; nth < 300; nth++) {
    const added = noise(1 + random.int(60_000), nth);
    if (random.chance(0.3)) {
      items.push(blob(added));
      sizes.push(added.length);
      continue;
    }
    const base = random.chance(0.2) ? random.int(nth) : nth - 1;
    const copied = 1 + random.int(Math.min(sizes[base], 60_000));
    items.push({ type: "ofs", base, data: delta(sizes[base], [[sizes[base] - copied, copied], added]) });
    sizes.push(copied + added.length);
  }
  return buildPack(items);
}

afterEach(() => jest.restoreAllMocks());

test.each([{ threads: 1 }, { threads: 3 }, { maxMemoryBytes: 4 * MiB }])(
  "a pack that takes many rounds gets git's idx with %j",
  async (options) => {
    const rounds = jest.spyOn(KeptEntries.prototype, "take");
    const pack = largeEntries();
    expect((await index(pack, options)).idx.equals(idxFromGit(pack))).toBe(true);
    expect(rounds.mock.calls.length).toBeGreaterThan(4);
  },
);

test("a view copies a range of any length, and nothing beside it", () => {
  const source = noise(400);
  for (let length = 0; length <= 300; length++) {
    const [target, expected] = [Buffer.alloc(400), Buffer.alloc(400)];
    new ByteView(source.subarray(1)).copyTo(new ByteView(target.subarray(2)), 5, 3, length);
    source.copy(expected, 7, 4, 4 + length);
    expect(target.equals(expected)).toBe(true);
  }
});
