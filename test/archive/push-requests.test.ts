import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { verify } from "../../lib/archive/verify.ts";
import { Random } from "../support/random.ts";
import { MemoryStore } from "./simulation/memory-store.ts";
import { ArchiveSetup, warningsTo } from "./support/archive-setup.ts";
import { counted, watched } from "./support/watched-store.ts";

const inLambda = () => ({ deadlineMs: Date.now() + 600_000 });
const isWriteOf = (name: string) => (call) => /create|replace/.test(call.method) && call.key === name;

/** An archive in a store whose versions are hashes of content, as in S3. */
async function inBucket(commit = {}, store = new MemoryStore()) {
  const setup = await ArchiveSetup.start();
  await setup.advance(commit, { store });
  const expectSound = async (expected) => {
    expect((await setup.restore({ store })).shown).toEqual(expected);
    const warnings = [];
    const { problems } = await verify(setup.url, { ...setup.options, store, ...warningsTo(warnings) });
    expect([...problems, ...warnings]).toEqual([]);
  };
  return { setup, store, folder: store.at(archiveKey(setup.url)), expectSound };
}

/** Gives each request its round trip: one more than that of the latest request that was over before it began. */
function withTrips(inner: MemoryStore) {
  const calls = [];
  let finished = 0;
  const store = watched(inner, async (call, perform) => {
    const trip = finished + 1;
    calls.push({ ...call, trip });
    await nextTurn();
    finished = Math.max(finished, trip);
    return perform();
  });
  return { store, calls };
}

test("a push commits in the 5th of 11 round trips, with 21 requests, and reads neither list of refs", async () => {
  const files = Object.fromEntries(
    Array.from({ length: 100_000 }, (_, nth) => [`d${nth % 400}/${nth}`, `${nth}`]),
  );
  const { setup, store: inner, expectSound } = await inBucket({ files });
  await setup.advance({}, { store: inner });
  const { store, calls } = withTrips(inner);
  const { shown } = await setup.advance({}, { store, ...inLambda() });

  expect(calls).toHaveLength(21);
  expect(calls.find(isWriteOf("log/0000000003.json")).trip).toBe(5);
  expect(calls.filter(isWriteOf("status.json"))).toMatchObject([{ trip: 11 }]);
  expect(calls.filter(({ key }) => key === "packed-refs" || key === "info/refs")).toMatchObject([
    { method: "read", args: [{ length: 100 }] },
    { method: "replace" },
    { method: "replace" },
  ]);
  await expectSound(shown);
});

test("where versions are not hashes of content, a push asks for them, and wastes no write", async () => {
  const { setup, store: inner, expectSound } = await inBucket();
  inner.at = (prefix) =>
    Object.assign(MemoryStore.prototype.at.call(inner, prefix), { likelyVersion: () => "?" });
  const { store, calls } = counted(inner);
  const { shown } = await setup.advance({}, { store });
  expect(calls.filter(({ key }) => key === "info/refs").map(({ method }) => method)).toEqual([
    "stat",
    "replace",
  ]);
  await expectSound(shown);
});

test.each(["info/refs", "packed-refs", "objects/info/packs", "HEAD", "shallow"])(
  "a push puts right a damaged %s",
  async (key) => {
    const { setup, store, folder, expectSound } = await inBucket();
    await folder.write(key, Buffer.from("damaged\n"));
    await expectSound((await setup.advance({}, { store })).shown);
  },
);

test.each([
  ["commits again", (setup) => setup.source.commit()],
  ["goes back to the earlier refs", (setup) => setup.source.git("update-ref", "refs/heads/main", "main^")],
])("delayed writes of derived files do not outlast a newer run, after the source %s", async (_, change) => {
  const { setup, store: inner, expectSound } = await inBucket();
  let newer: Promise<unknown>;
  const store = watched(inner, async (call, perform) => {
    if (isWriteOf("info/refs")(call) || isWriteOf("packed-refs")(call))
      await (newer ??= (change(setup), setup.archive({ store: inner })));
    return perform();
  });
  const { shown } = await setup.advance({}, { store });
  expect(await newer).toMatchObject({ snapshot: 3 });
  await expectSound(shown);
});

describe("the mark by which a killed run is noticed", () => {
  test("is written once a push proves large", async () => {
    const { setup, store: inner } = await inBucket();
    const { store, calls } = counted(inner);
    await setup.advance({ files: { large: new Random(1).bytes(400_000) } }, { store, ...inLambda() });
    const [first, last] = calls.filter(isWriteOf("status.json")).map(({ args }) => JSON.parse(`${args[0]}`));
    expect(first.fetching).toMatchObject({ stalls: 0 });
    expect(last.fetching).toBeUndefined();
  });

  test("is written while the compaction after a small push is slow", async () => {
    const setup = await ArchiveSetup.start();
    await setup.advanceBy(7);
    let mark;
    let uploads = 0;
    const store = watched(setup.store, async ({ method }, perform) => {
      const isMergedPack = method === "upload" && ++uploads === 2;
      while (isMergedPack && !(mark = setup.json("status.json").fetching)) await sleep(50);
      return perform();
    });
    await setup.advance({}, { store, ...inLambda() });
    expect(mark).toMatchObject({ stalls: 0 });
    expect(setup.json("status.json").fetching).toBeUndefined();
  });

  test("is written while a server keeps a push waiting", async () => {
    const setup = await ArchiveSetup.start();
    await setup.advance();
    let mark;
    setup.server.options.intercept = async ({ body }) => {
      while (body.includes("0009done") && !(mark = setup.json("status.json").fetching)) await sleep(50);
    };
    await setup.advance({}, inLambda());
    expect(mark).toMatchObject({ stalls: 0 });
    expect(setup.json("status.json").fetching).toBeUndefined();
  });
});
