import { readFileSync } from "node:fs";
import { faultInTurn, faultsTogether, openStage } from "./simulation/simulate.ts";

let stage;
beforeAll(async () => (stage = await openStage()));
afterAll(() => stage.source.server.close());

test.each([1, 2, 3, 4])("seed %i: every acknowledged snapshot survives every fault", async (seed) => {
  expect(await faultInTurn(stage, seed, { stride: 11 })).toBeGreaterThan(10);
});

/** Holds packs back until their log entry is written: the wrong order. */
function packsLast(store) {
  const held = [];
  return {
    ...store,
    at: (prefix) => packsLast(store.at(prefix)),
    async upload(key, path, options) {
      if (!key.endsWith(".pack")) return store.upload(key, path, options);
      await options.ready;
      held.push([key, readFileSync(path)]);
    },
    async create(key, data) {
      const isCreated = await store.create(key, data);
      if (key.startsWith("log/"))
        for (const [heldKey, pack] of held.splice(0)) await store.write(heldKey, pack);
      return isCreated;
    },
  };
}

test("it catches a broken write order", async () => {
  await expect(faultInTurn({ ...stage, tamper: packsLast }, 1, { kinds: ["crash-after"] })).rejects.toThrow(
    /fault {.*\.pack is missing/,
  );
});
