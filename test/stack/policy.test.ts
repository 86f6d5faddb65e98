/** Each function's AWS calls, held against its role as the template deploys it. */
import { CreateSecretCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { clientSettings } from "../../infra/local/emulator.ts";
import { startMinistack } from "../../infra/local/ministack.ts";
import { freePort, until } from "../../infra/local/processes.ts";
import { archive } from "../../lib/archive/archive.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { prune } from "../../lib/archive/prune.ts";
import { MiB } from "../../lib/base/limits.ts";
import { dayMs } from "../../lib/base/quantities.ts";
import { savePlan } from "../../lib/fleet/jobs/planned-checks.ts";
import { openStore } from "../../lib/store/open.ts";
import { GitServer } from "../support/git-server.ts";
import { TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { noise } from "./support/histories.ts";
import { allows, watch } from "./support/rights.ts";
import { deployStack } from "./support/stack.ts";
import { signedPush } from "./support/webhook.ts";

const names = ["Webhook", "Schedule", "Archive", "Push", "Maintain", "Upkeep"];
/** The two that share ArchiveRole. */
const workers = ["Archive", "Push"];
/** The two that share MaintainRole. */
const maintainers = ["Maintain", "Upkeep"];
const functions = {};
let ministack, server: GitServer, chat: GitServer, stack, secrets: Record<string, string>;

beforeAll(async () => {
  [ministack, server, chat] = await Promise.all([
    startMinistack(tempDir(), await freePort()),
    GitServer.start({ tls: false, auth: { password: "forge-token" } }),
    GitServer.start({ tls: false, intercept: () => ({ body: "ok" }) }),
  ]);
  const { endpoint } = ministack;
  const keep = async (name: string, SecretString: string) => {
    const secret = new CreateSecretCommand({ Name: `packvault/${name}`, SecretString });
    return (await new SecretsManagerClient(clientSettings(endpoint)).send(secret)).ARN;
  };
  secrets = {
    token: await keep("forge", "forge-token"),
    notify: await keep("notify", `${chat.origin}/notify`),
    heartbeat: await keep("heartbeat", `${chat.origin}/heartbeat`),
    replicaCredentials: await keep("replica", JSON.stringify(clientSettings(endpoint).credentials)),
  };
  const { token, ...general } = secrets;
  const url = `${server.origin}/acme/demo.git`;
  const config = JSON.stringify({
    sources: [{ url: `${server.origin}/acme`, forge: "gitea", token }],
    ...general,
    // With a key and an endpoint of its own, the replica needs no right of the role's.
    replica: await ministack.createBucket("copy"),
    replicaEndpoint: endpoint,
  });
  await (
    await openStore(await ministack.createBucket("settings"), { endpoint })
  ).write("packvault.yaml", Buffer.from(config));
  stack = await deployStack(ministack, { Config: "s3://settings/packvault.yaml", BucketPrefix: "git/" });
  for (const name of names) functions[name] = await watch(stack, endpoint, name);
  await exercise(url);
}, 400_000);

afterAll(async () => {
  for (const { close } of Object.values(functions)) close();
  await Promise.all([ministack?.stop(), server?.close(), chat?.close()]);
});

/** Leads the functions through everything that calls AWS. */
async function exercise(repository: string) {
  const source = new TestRepository();
  server.serve(source.dir);

  // For upkeep: an LFS object that was pruned long ago, and a damaged archive.
  const store = await openStore(stack.outputs.Store, { endpoint: ministack.endpoint });
  const longAgo = { store, now: () => new Date(Date.now() - 10 * dayMs) };
  const credentials = async () => ({ username: "git", password: "forge-token" });
  for (let rewrite = 0; rewrite < 2; rewrite++) {
    source.commit({ parents: [], files: { film: server.lfs.add(`cut ${rewrite}`).text } });
    await archive(repository, { ...longAgo, credentials });
  }
  await prune(repository, { ...longAgo, keepLast: 1 });
  const damaged = server.serve(source.dir, "acme/damaged.git");
  await archive(damaged, { store, credentials });
  const files = store.at(archiveKey(damaged));
  for await (const { key } of files.list("objects/pack/")) await files.delete(key);

  // A rewrite, an LFS object and a multipart upload; then enough small runs to compact. The push is too large
  // for a brief run, so it becomes a long job.
  source.commit({
    parents: [],
    files: { large: noise("large", 33 * MiB), film: server.lfs.add("film").text },
  });
  await fetch(stack.outputs.WebhookUrl, signedPush(repository, stack.webhookSecret));
  await stack.idle();
  for (let run = 0; run < 17; run++) {
    source.commit();
    await stack.invoke("Archive", { repository });
  }
  const listing = JSON.stringify([{ clone_url: repository, full_name: "acme/demo", name: "demo" }]);
  const headers = { "content-type": "application/json", "x-total-count": "1" };
  server.options.intercept = ({ path }) =>
    path.startsWith("/api/") ? { headers, body: listing } : undefined;
  // The listing leaves out the damaged archive, which the schedule reports as vanished.
  await stack.invoke("Schedule");
  await stack.idle();
  // A pass that stores a plan, and the second timer with a check that is due.
  await stack.invoke("Schedule", { periodMinutes: 360 });
  await savePlan(store, [{ dueMs: Date.now(), job: { repository } }]);
  expect(await stack.invoke("Schedule", { due: true })).toMatchObject({ queued: 1, planned: 0 });
  await stack.idle();
  await stack.invoke("Maintain");
  await stack.idle();

  // A fetch that outlasts the function, and whose continuation then meets an outage.
  await stack.configure("Archive", {}, { Timeout: 8 });
  source.commit();
  server.options.intercept = ({ body }) => (body.includes("want ") ? new Promise(() => {}) : undefined);
  await until("a continuation is queued", () => stack.invoke("Archive", { repository }).catch(() => {}));
  server.options.intercept = () => ({ status: 503, headers: { "retry-after": "120" } });
  await fetch(stack.outputs.WebhookUrl, signedPush(repository, stack.webhookSecret));
  await until("a retry is set in each queue", () =>
    workers.every((name) => functions[name].calls.some(({ action }) => /Visibility/.test(action))),
  );
}

test.each(names)("every call of the %s function is allowed", (name) => {
  expect(functions[name].calls).not.toEqual([]);
  expect(functions[name].refused()).toEqual([]);
});

test.each([
  ["Webhook", []],
  // It deletes the record of a notice 30 days after sending it.
  ["Schedule", ["sqs:SendMessageBatch", "s3:DeleteObject"]],
  [
    "Archive",
    [
      // Lambda polls the queue in this role's name.
      ...["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes"],
      // Without it, S3 reports a missing key as forbidden.
      "s3:ListBucket",
      // The store's tests show when an upload is aborted.
      "s3:AbortMultipartUpload",
    ],
  ],
  [
    "Maintain",
    [
      // These make S3 add a lock's headers to a read.
      ...["s3:GetObjectRetention", "s3:GetObjectLegalHold"],
      // As above. The tests of the handler show a retry.
      ...["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"],
      ...["sqs:SendMessageBatch", "s3:AbortMultipartUpload"],
    ],
  ],
])("the %s function has no right that it does not use", (name, indirect) => {
  const { grants } = functions[name];
  const calls = ({ Archive: workers, Maintain: maintainers }[name] ?? [name]).flatMap(
    (each) => functions[each].calls,
  );
  const used = calls.map(({ action }) => action);
  const granted = grants.map(({ action }) => action).filter((action) => !action.startsWith("logs:"));
  // S3 and Secrets Manager decrypt in the role's name.
  expect(new Set(granted)).toEqual(new Set([...used, ...indirect, "kms:Decrypt"]));
});

const whoMay = (action: string, resource: string) =>
  names.filter((name) => allows(functions[name].grants, { action, resource }));
const arnOf = (key: string) => `${stack.outputs.Store.replace("s3://", "arn:aws:s3:::")}${key}`;

test("the functions that commit can list an archive, and read its packs and log back", () => {
  const bucket = arnOf("").split("/")[0];
  expect(whoMay("s3:ListBucket", bucket)).toEqual(["Schedule", ...workers, ...maintainers]);
  for (const key of ["objects/pack/pack-1.pack", "objects/pack/pack-1.idx", "log/0000000001.json"])
    expect(whoMay("s3:GetObject", arnOf(`host/acme/demo.git/${key}`))).toEqual([...workers, ...maintainers]);
});

test("a metadata archive has the rights of any other, and its cursor can be written again", () => {
  const prefix = arnOf("host/acme/demo@metadata.git");
  for (const action of ["s3:GetObject", "s3:PutObject"])
    expect(whoMay(action, `${prefix}/cursor.json`)).toEqual([...workers, ...maintainers]);
  expect(whoMay("s3:GetObject", `${prefix}/status.json`)).toContain("Schedule");
  expect(whoMay("s3:DeleteObject", `${prefix}/lfs/objects/12/34/1234`)).toEqual(maintainers);
});

test("they can also probe an archive's folder for conditional writes", () => {
  expect(whoMay("s3:PutObject", arnOf("host/acme/demo.git/write-probe"))).toEqual([
    ...workers,
    ...maintainers,
  ]);
});

test("the schedule can write its own records, and nothing in an archive", () => {
  for (const key of ["_schedule.json", "_checks.json"])
    expect(whoMay("s3:PutObject", arnOf(key))).toEqual(["Schedule"]);
  expect(whoMay("s3:PutObject", arnOf("host/acme/demo.git/status.json"))).toEqual([
    ...workers,
    ...maintainers,
  ]);
});

test("the schedule cannot send to the push queue", async () => {
  const { QueueArn } = await stack.pushQueue.attributes();
  expect(whoMay("sqs:SendMessage", QueueArn)).toEqual(["Webhook", ...workers]);
});

test("only upkeep can delete from an archive, and not the log", () => {
  const prefix = arnOf("host/acme/demo.git");
  for (const key of ["objects/pack/pack-1.pack", "objects/info/packs", "lfs/objects/12/34/1234"])
    expect(whoMay("s3:DeleteObject", `${prefix}/${key}`)).toEqual(maintainers);
  expect(whoMay("s3:DeleteObject", `${prefix}/log/0000000001.json`)).toEqual([]);
});

test("only upkeep can queue upkeep, or change the record of what is queued", async () => {
  const { QueueArn, RedrivePolicy } = await stack.upkeepQueue.attributes();
  expect(whoMay("sqs:SendMessage", QueueArn)).toEqual(maintainers);
  expect(whoMay("sqs:SendMessage", JSON.parse(RedrivePolicy).deadLetterTargetArn)).toEqual([]);
  expect(whoMay("s3:PutObject", arnOf("_maintain.json"))).toEqual(maintainers);
});

test("all but the webhook can keep a notice, and those that read what a forge sends cannot delete one", () => {
  expect(whoMay("s3:PutObject", arnOf("_notices/outbox/1"))).toEqual([
    "Schedule",
    ...workers,
    ...maintainers,
  ]);
  expect(whoMay("s3:DeleteObject", arnOf("_notices/outbox/1"))).toEqual(["Schedule", ...maintainers]);
});

test.each([
  ["token", ["Schedule", ...workers]],
  ["heartbeat", ["Schedule", ...workers]],
  ["notify", ["Schedule", ...workers, ...maintainers]],
  ["replicaCredentials", maintainers],
])("the secret that the configuration names as %s can be read by %j", (setting, readers) => {
  expect(whoMay("secretsmanager:GetSecretValue", secrets[setting])).toEqual(readers);
  const calls = readers.flatMap((name) => functions[name].calls);
  expect(calls).toContainEqual(expect.objectContaining({ resource: secrets[setting], status: 200 }));
});
