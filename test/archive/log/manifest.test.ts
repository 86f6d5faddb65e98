import { decodeManifest, encodeDocument, encodeManifest } from "../../../lib/archive/log/document.ts";
import { emptyState, toManifest } from "../../../lib/archive/log/state.ts";
import { sha256 } from "../../../lib/git/object-id.ts";

const idOf = (nth: number) => sha256(`${nth}`).slice(0, 40);

function stateWith(count: number) {
  const refs = new Map(
    Array.from({ length: count }, (_, nth) => [
      `refs/tags/${['a"b', "é", "\udcff", "},"][nth % 4]}${nth}`,
      nth % 3 ? { id: idOf(nth) } : { id: idOf(nth), peeled: idOf(-nth) },
    ]),
  );
  // The fields around the refs have text that looks like theirs.
  const interim = { number: 1, time: "2026-01-01T00:00:00Z", refs: { "refs/heads/x": null } };
  return { ...emptyState(), repository: '\n "refs": {\n', entry: 1, time: interim.time, refs, interim };
}

test.each([0, 1, 511, 512, 513, 3000])(
  "a manifest of %i refs has the bytes of plain JSON, and reads back",
  (count) => {
    const state = stateWith(count);
    const bytes = encodeManifest(state);
    expect(bytes.toString()).toBe(encodeDocument(toManifest(state)).toString());
    const decoded = decodeManifest(bytes, "manifest.json");
    expect(decoded).toEqual(state);
    expect([...decoded.refs.keys()]).toEqual([...state.refs.keys()]);
  },
);

test.each([
  ["name", "refs/heads/a..b", idOf(0)],
  ["id", "refs/heads/a", "nonsense"],
])("a bad %s far down the refs is refused, though the checksum is right", (_, name, id) => {
  const state = stateWith(3000);
  state.refs.set(name, { id });
  expect(() => decodeManifest(encodeManifest(state), "manifest.json")).toThrow("manifest.json is malformed");
});

test("a flipped bit among the refs fails the checksum", () => {
  const bytes = encodeManifest(stateWith(3000));
  bytes[bytes.length >> 1] ^= 1;
  expect(() => decodeManifest(bytes, "manifest.json")).toThrow("fails its checksum");
});
