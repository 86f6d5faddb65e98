import { defaultLimits } from "../../../lib/base/limits.ts";
import { encodeDelta } from "../../../lib/pack/format/delta-encoder.ts";
import { applyDelta } from "../../../lib/pack/format/delta.ts";
import { Random } from "../../support/random.ts";
import { blob, buildPack, idOf, noise } from "../support/build-pack.ts";
import { fuzzFactor, idxFromGit } from "../support/indexing.ts";

const text = noise(300_000);
const piece = (start, end) => text.subarray(start, end);
const repeated = (line, times) => Buffer.from(line.repeat(times));

test.each([
  ["no change", [text], 40],
  ["an insertion", [piece(0, 1000), Buffer.from("new"), piece(1000)], 50],
  ["a deletion at each end", [piece(100, -100)], 50],
  ["two far edits", [piece(0, 10), Buffer.from("a"), piece(11, 250_000), noise(200, 1), piece(250_000)], 270],
  ["swapped halves", [piece(150_001), piece(0, 150_001)], 60],
  ["a range used twice", [piece(5, 70_000), piece(5, 70_000)], 50],
  ["nothing left", [], 5],
])("git applies the delta for %s, and it is small", (_, parts, maxBytes) => {
  const target = Buffer.concat(parts);
  const delta = encodeDelta(text, target, Infinity);
  expect(delta.length).toBeLessThanOrEqual(maxBytes);
  const idx = idxFromGit(buildPack([blob(text), { type: "ofs", base: 0, data: delta }]));
  expect(idx.includes(Buffer.from(idOf(blob(target)), "hex"))).toBe(true);
});

test("a copy from past 16 MiB keeps its offset", () => {
  const base = noise(17 * 2 ** 20);
  const target = Buffer.concat([Buffer.from("a"), base.subarray(-5000)]);
  expect(applyDelta(base, encodeDelta(base, target, 50), 0, defaultLimits).equals(target)).toBe(true);
});

test("repetitive text does not break a copy into many", () => {
  const section = (n) => [repeated("    the same line, again and again\n", 20), noise(40, n)];
  const sections = Array.from({ length: 200 }, (_, n) => Buffer.concat(section(n)));
  const target = Buffer.concat(sections.with(3, noise(5, 201)).with(190, noise(5, 202)));
  expect(encodeDelta(Buffer.concat(sections), target, Infinity).length).toBeLessThan(60);
});

test("gives up on a delta that would be too long", () => {
  expect(encodeDelta(text, noise(300_000, 1), 150_000)).toBeUndefined();
  const target = Buffer.concat([text, noise(1000, 1)]);
  const { length } = encodeDelta(text, target, Infinity);
  expect([encodeDelta(text, target, length)?.length, encodeDelta(text, target, length - 1)]).toEqual([
    length,
    undefined,
  ]);
});

test("any edit of any bytes comes back from its delta", () => {
  const random = new Random(1);
  for (let round = 0; round < 2000 * fuzzFactor; round++) {
    // Few distinct bytes make matches that overlap.
    const symbols = random.pick([1, 2, 4, 256]);
    const fresh = (most) => Buffer.from(random.bytes(random.int(most)).map((byte) => byte % symbols));
    const base = fresh(random.pick([3, 40, 3000]));
    const part = () => base.subarray(random.int(base.length)).subarray(0, random.int(1500));
    const parts = Array.from({ length: random.int(8) }, () => (random.chance(0.3) ? fresh(300) : part()));
    const target = Buffer.concat(parts);
    expect(applyDelta(base, encodeDelta(base, target, Infinity), 0, defaultLimits).equals(target)).toBe(true);
  }
});
