import { dirname } from "node:path";
import { threeArchives } from "../fleet/upkeep/upkeep-setup.ts";
import { Cli } from "./support/run.ts";

test("maintain and verify --all are quiet while all is well, and exit 1 for damage or a wrong store", async () => {
  const { store, replica, archives } = await threeArchives();
  const cli = new Cli({ PACKVAULT_STORE: store.location, PACKVAULT_REPLICA: replica.location });
  expect(await cli.run(["maintain", "--quiet"])).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect((await cli.run(["maintain", "--time-limit", "1ms"])).code).toBe(75);
  expect(await cli.ok(["verify", "--all", dirname(archives[0].url)])).toBe("Verified 3 of 3 archives.\n");

  archives[1].corrupt();
  const verified = await cli.run(["verify", "--all", "--json"]);
  const statuses = JSON.parse(verified.stdout).archives.map(({ status }) => status);
  expect([verified.code, statuses]).toEqual([1, ["ok", "damaged", "ok"]]);
  expect(await cli.run(["maintain", "--quiet"])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`packvault repair ${store.at(archives[1].key).location}`),
  });
  expect(await cli.run(["maintain", "--quiet", "--store", "./mistyped"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("there are no archives"),
  });
});
