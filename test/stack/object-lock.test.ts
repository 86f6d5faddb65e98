/** Retention and the sweep in a MinIO bucket with Object Lock. */
import {
  CreateBucketCommand,
  ListObjectVersionsCommand,
  PutObjectLockConfigurationCommand,
  PutObjectRetentionCommand,
  S3Client,
} from "@aws-sdk/client-s3";
import { clientSettings } from "../../infra/local/emulator.ts";
import { startMinio } from "../../infra/local/minio.ts";
import { archive } from "../../lib/archive/archive.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { prune } from "../../lib/archive/prune.ts";
import { sweep } from "../../lib/archive/sweep.ts";
import { dayMs } from "../../lib/base/quantities.ts";
import { openStore } from "../../lib/store/open.ts";
import { GitServer } from "../support/git-server.ts";
import { refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault, restoredRefs } from "./support/cli.ts";

const Bucket = "locked";
const source = new TestRepository();
let minio, server: GitServer, s3: S3Client, url: string, env, options;

beforeAll(async () => {
  [minio, server] = await Promise.all([startMinio(tempDir()), GitServer.start({ tls: false })]);
  s3 = new S3Client({ ...clientSettings(minio.endpoint), forcePathStyle: true });
  await s3.send(new CreateBucketCommand({ Bucket, ObjectLockEnabledForBucket: true }));
  const Rule = { DefaultRetention: { Mode: "GOVERNANCE", Days: 30 } };
  const ObjectLockConfiguration = { ObjectLockEnabled: "Enabled", Rule };
  await s3.send(new PutObjectLockConfigurationCommand({ Bucket, ObjectLockConfiguration }));
  env = { ...minio.env, PACKVAULT_STORE: `s3://${Bucket}` };
  const store = await openStore(env.PACKVAULT_STORE, { endpoint: minio.endpoint });
  // By this clock the grace period is over, and the locks are not.
  options = { store, now: () => new Date(Date.now() + 2 * dayMs) };

  url = server.serve(source.dir);
  for (const cut of ["first", "second"]) {
    source.commit({ parents: [], files: { film: server.lfs.add(cut).text } });
    await archive(url, { store });
  }
});
afterAll(() => Promise.all([minio?.stop(), server?.close()]));

/** Every version and delete marker in the bucket. */
async function versions() {
  const { Versions, DeleteMarkers = [] } = await s3.send(new ListObjectVersionsCommand({ Bucket }));
  return [...Versions, ...DeleteMarkers].map(({ Key, VersionId }) => `${Key} ${VersionId}`);
}

const kindsOf = (keys: string[]) => new Set(keys.map((key) => /^lfs|\w+$/.exec(key)[0]));
const everyKind = new Set(["pack", "idx", "types", "lfs"]);

test("a dry run lists no locked file as deletable", async () => {
  const command = ["prune", url, "--keep-last", "1", "--grace", "0"];
  for (const flags of [["--dry-run"], []])
    expect(await packvault(env, ...command, ...flags)).toMatchObject({
      expired: [1],
      swept: { deleted: [] },
    });

  // What that prune retired is now past its grace period, and only the locks keep it.
  const before = await versions();
  const planned = await packvault(env, ...command, "--dry-run");
  expect(await versions()).toEqual(before);
  expect(planned.swept).toMatchObject({ deleted: [], deletedBytes: 0 });
  expect(kindsOf(planned.swept.locked)).toEqual(everyKind);
});

test("a sweep that can delete nothing commits nothing, and writes no version", async () => {
  const before = await versions();
  for (const swept of [await sweep(url, options), (await prune(url, { ...options, keepLast: 1 })).swept]) {
    expect(swept.deleted).toEqual([]);
    expect(kindsOf(swept.locked)).toEqual(everyKind);
  }
  expect(await versions()).toEqual(before);
});

test("once their locks end, the files are swept, and the archive restores", async () => {
  const { locked } = await sweep(url, options);
  expect(kindsOf(locked)).toEqual(everyKind);
  for (const key of locked) {
    const Key = `${archiveKey(url)}/${key}`;
    await s3.send(
      new PutObjectRetentionCommand({ Bucket, Key, Retention: {}, BypassGovernanceRetention: true }),
    );
  }
  const swept = await sweep(url, options);
  expect([swept.deleted.sort(), swept.locked]).toEqual([locked.sort(), []]);
  expect(await packvault(env, "verify", url)).toMatchObject({ status: "ok" });
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
});
