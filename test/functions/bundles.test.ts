import { build } from "esbuild";

/** The modules that end up in an entry point's bundle, and those among them that load before it runs. */
async function modulesOf(entry: string, packages?: "external") {
  const { metafile } = await build({
    entryPoints: [entry],
    ...{ bundle: true, write: false, metafile: true, platform: "node", format: "esm" },
    mainFields: ["module", "main"],
    external: ["packvault:worker"],
    packages,
  });
  const [{ inputs }] = Object.values(metafile.outputs);
  const atStart = new Set([entry]);
  for (const path of atStart) {
    for (const { kind, path: imported } of metafile.inputs[path]?.imports ?? []) {
      if (kind !== "dynamic-import") atStart.add(imported);
    }
  }
  return {
    carried: Object.keys(inputs).filter((path) => inputs[path].bytesInOutput > 0),
    atStart: [...atStart],
  };
}

const matching = (paths: string[], pattern: RegExp) => paths.filter((path) => pattern.test(path));

test("the webhook carries no code for packs, git's protocol or S3 uploads", async () => {
  const { carried, atStart } = await modulesOf("functions/webhook.ts");
  expect(carried).toContain("lib/fleet/jobs/webhook.ts");
  expect(
    matching(carried, /lib\/pack\/|pako|client-s3|lib-storage|lib\/remote\/open|s3-upload|valibot/),
  ).toEqual([]);
  expect(matching(atStart, /\/yaml\/|secrets-manager/)).toEqual([]);
});

test.each(["functions/archive.ts", "lib/fleet/jobs/sync.ts"])(
  "%s loads the code for metadata only when it needs it",
  async (entry) => {
    const { atStart } = await modulesOf(entry, "external");
    expect(matching(atStart, /lib\/fleet\/(forges\/)?metadata\//)).toEqual([]);
  },
);

test("the schedule carries no pack indexer", async () => {
  expect(matching((await modulesOf("functions/schedule.ts", "external")).carried, /index-pack/)).toEqual([]);
});

test.each([
  "functions/archive.ts",
  "functions/maintain.ts",
  "lib/fleet/config/settings.ts",
  "lib/fleet/credentials/target.ts",
])("%s loads neither YAML nor the AWS SDK until it needs them", async (entry) => {
  expect(matching((await modulesOf(entry, "external")).atStart, /^yaml$|@aws-sdk/)).toEqual([]);
});
