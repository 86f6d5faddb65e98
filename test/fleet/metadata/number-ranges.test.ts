/** Tests the ranges of numbers against a plain set. */
import { addToRanges, isInRanges } from "../../../lib/fleet/metadata/number-ranges.ts";
import { Random } from "../../support/random.ts";

test("holds what a set holds, in as few ranges as there can be", () => {
  const random = new Random(3);
  const [ranges, set] = [[], new Set()];
  const all = Array.from({ length: 62 }, (_, nth) => nth - 1);
  for (let round = 0; round < 300; round++) {
    const number = random.int(60);
    addToRanges(ranges, number);
    set.add(number);
    expect(all.filter((each) => isInRanges(ranges, each))).toEqual(all.filter((each) => set.has(each)));
    expect(ranges).toHaveLength(all.filter((each) => set.has(each) && !set.has(each - 1)).length);
  }
});
