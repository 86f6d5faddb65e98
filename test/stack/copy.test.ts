import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { CreateBucketCommand, S3Client } from "@aws-sdk/client-s3";
import { clientSettings } from "../../infra/local/emulator.ts";
import { startMinio } from "../../infra/local/minio.ts";
import { refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault, restoredRefs } from "./support/cli.ts";

const credentials = { accessKeyId: "otherother", secretAccessKey: "othersecretkey" };
const keys = {
  AWS_ACCESS_KEY_ID: credentials.accessKeyId,
  AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
};

let first, second;
beforeAll(async () => {
  first = await startMinio(tempDir());
  second = await startMinio(tempDir(), keys);
});
afterAll(() => Promise.all([first?.stop(), second?.stop()]));

test("copies to a bucket of the same name on a service with other keys", async () => {
  const location = await first.createBucket("backups");
  await new S3Client({ ...clientSettings(second.endpoint), credentials, forcePathStyle: true }).send(
    new CreateBucketCommand({ Bucket: "backups" }),
  );
  const store = { ...first.env, PACKVAULT_STORE: location };
  const source = new TestRepository();
  const push = () => (source.commit(), packvault(store, "archive", source.dir));
  const restored = () => restoredRefs({ ...second.env, ...keys, PACKVAULT_STORE: location }, source.dir);
  await push();
  await expect(packvault(store, "copy", "--to", location)).rejects.toThrow("onto itself");
  const toSecond = ["copy", "--to", location, "--to-endpoint", second.endpoint];
  await expect(packvault(store, ...toSecond)).rejects.toThrow("replicaCredentials");

  // MinIO refuses this storage class, so the copy fails if it reaches the replica.
  const withReplica = {
    ...store,
    PACKVAULT_STORAGE_CLASS: "STANDARD_IA",
    PACKVAULT_REPLICA: location,
    PACKVAULT_REPLICA_ENDPOINT: second.endpoint,
    PACKVAULT_REPLICA_CREDENTIALS: JSON.stringify(credentials),
  };
  expect(await packvault(withReplica, "copy")).toMatchObject({ archives: [{ status: "copied" }] });
  expect(await restored()).toEqual(refsOf(source.dir));
  const { checks } = await packvault(withReplica, "doctor");
  expect(checks).toContainEqual(
    expect.objectContaining({ name: "replica: create-only writes", status: "ok" }),
  );

  await push();
  expect((await packvault(withReplica, "status")).replica.counts.behind).toBe(1);
  const AWS_CONFIG_FILE = join(tempDir(), "config");
  const settings = Object.entries(keys).map(([name, value]) => `${name.toLowerCase()} = ${value}`);
  writeFileSync(
    AWS_CONFIG_FILE,
    ["[profile vault]", `endpoint_url = ${second.endpoint}`, ...settings].join("\n"),
  );
  await packvault({ ...store, AWS_CONFIG_FILE }, "copy", "--to", location, "--to-profile", "vault");
  expect(await restored()).toEqual(refsOf(source.dir));
  expect((await packvault(withReplica, "status")).replica.counts.current).toBe(1);
});
