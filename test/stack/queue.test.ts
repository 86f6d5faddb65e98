/** The built functions on either side of LocalStack's FIFO queue, with its S3 and Secrets Manager. */
import { readFileSync } from "node:fs";
import { CreateSecretCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { clientSettings } from "../../infra/local/emulator.ts";
import { startLocalstack } from "../../infra/local/localstack.ts";
import { until } from "../../infra/local/processes.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { GitServer } from "../support/git-server.ts";
import { refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { aws } from "./support/aws-cli.ts";
import { restoredRefs } from "./support/cli.ts";
import { BuiltFunction } from "./support/lambda.ts";
import { Queue } from "./support/queue.ts";
import { signedPush, urlEvent } from "./support/webhook.ts";

let localstack, server: GitServer, env, queue: Queue, deadLetters: Queue;
let webhook: BuiltFunction, archiver: BuiltFunction;
const functions: BuiltFunction[] = [];

function built(name: string, overrides = {}) {
  functions.push(new BuiltFunction(name, { ...env, ...overrides }));
  return functions.at(-1);
}

beforeAll(async () => {
  [localstack, server] = await Promise.all([
    startLocalstack(tempDir()),
    GitServer.start({ auth: { password: "forge-token" } }),
  ]);
  const secrets = new SecretsManagerClient(clientSettings(localstack.endpoint));
  const arnOf = async (Name: string, SecretString: string) =>
    (await secrets.send(new CreateSecretCommand({ Name, SecretString }))).ARN;
  deadLetters = await Queue.create(localstack.endpoint);
  const redrive = { deadLetterTargetArn: (await deadLetters.attributes()).QueueArn, maxReceiveCount: 2 };
  queue = await Queue.create(localstack.endpoint, { RedrivePolicy: JSON.stringify(redrive) });
  env = {
    ...localstack.env,
    ...server.env,
    PACKVAULT_STORE: await localstack.createBucket("vault"),
    PACKVAULT_SOURCES: `${server.origin}/acme`,
    PACKVAULT_QUEUE_URL: queue.url,
    PACKVAULT_TOKEN: await arnOf("token", "forge-token\n"),
    PACKVAULT_WEBHOOK_SECRET: await arnOf("webhook", "hook-secret"),
  };
  [webhook, archiver] = [built("webhook"), built("archive")];
});
afterEach(async () => {
  server.options.intercept = undefined;
  expect(await queue.size()).toBe(0);
  expect(webhook.log + archiver.log).not.toMatch(/forge-token|hook-secret/);
});
afterAll(() => Promise.all([...functions.map((each) => each.stop()), server?.close(), localstack?.stop()]));

function served(name: string) {
  const source = new TestRepository();
  source.commit();
  return { source, url: server.serve(source.dir, `acme/${name}.git`) };
}

async function announce(url: string, delivery?: string) {
  expect(await webhook.invoke(urlEvent(signedPush(url, "hook-secret", delivery)))).toMatchObject({
    statusCode: 202,
  });
}

test("a repeated delivery counts once, and the next push to the repository is not lost", async () => {
  const { source, url } = served("twice");
  await announce(url, "first");
  await announce(url, "first");
  expect(await queue.size()).toBe(1);
  await queue.drain(archiver);

  source.commit();
  await announce(url, "second");
  await queue.drain(archiver);
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
});

test("a burst of pushes to one repository takes one run", async () => {
  const { source, url } = served("burst");
  for (let push = 0; push < 5; push++) await announce(url);
  server.clearLog();
  expect(await queue.drain(archiver)).toBe(1);
  expect(server.requests.filter(({ body }) => body.includes("command=ls-refs"))).toHaveLength(1);
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
});

test("a permanent failure raises the alarm's metric and blocks nothing", async () => {
  const { source, url } = served("sound");
  const failures = archiver.metric("Failures");
  await announce(`${server.origin}/acme/absent.git`);
  await announce(url);
  await queue.drain(archiver);
  expect(archiver.metric("Failures")).toBe(failures + 1);
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
});

test("a job that keeps failing is retried, then dead-lettered, and succeeds after a redrive", async () => {
  const { source, url } = served("down");
  server.options.intercept = () => ({ status: 503, headers: { "retry-after": "0" } });
  await announce(url);
  for (let attempt = 0; attempt < 2; attempt++) {
    const failed = await queue.deliver(archiver, await queue.receive());
    expect(failed).toHaveLength(1);
    await queue.release(failed);
  }
  expect(await queue.receive()).toEqual([]);

  server.options.intercept = undefined;
  // The first queue would drop it as a repeat for five minutes. A real job takes longer than that to die.
  const later = await Queue.create(localstack.endpoint);
  const [from, to] = await Promise.all(
    [deadLetters, later].map(async (each) => (await each.attributes()).QueueArn),
  );
  await aws(
    localstack.endpoint,
    "sqs",
    "start-message-move-task",
    "--source-arn",
    from,
    "--destination-arn",
    to,
  );
  await until("the job is back", async () => (await later.size()) === 1);
  await later.drain(archiver);
  expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));
});

describe("the example event", () => {
  const exampleUrl = "https://github.com/expressjs/express";
  const read = (name: string) => readFileSync(`infra/events/${name}.json`, "utf8");
  const aimedAt = (url: string, name: string) => JSON.parse(read(name).replaceAll(`${exampleUrl}.git`, url));

  test("for the webhook is signed with the example secret", async () => {
    const { PACKVAULT_SOURCES, PACKVAULT_WEBHOOK_SECRET } = JSON.parse(read("env")).Parameters;
    const example = built("webhook", { PACKVAULT_SOURCES, PACKVAULT_WEBHOOK_SECRET });
    expect(await example.invoke(JSON.parse(read("webhook")))).toMatchObject({ statusCode: 202 });
    const records = await queue.receive();
    expect(JSON.parse(records[0].body).repository).toContain(exampleUrl);
    await queue.remove(records);
  });

  test("for a direct call, and for a queued job, archives", async () => {
    const [direct, queued] = [served("direct"), served("queued")];
    expect(await archiver.invoke(aimedAt(direct.url, "archive"))).toMatchObject({ status: "archived" });
    expect(await archiver.invoke(aimedAt(queued.url, "archive-queue"))).toEqual({ batchItemFailures: [] });
    expect(await restoredRefs(env, queued.url)).toEqual(refsOf(queued.source.dir));
  });

  test("for an upkeep job verifies the example's archive", async () => {
    const { url } = served("kept");
    await archiver.invoke({ repository: url });
    const event = JSON.parse(read("upkeep-queue").replace(archiveKey(exampleUrl), archiveKey(url)));
    const upkeep = built("maintain");
    expect(await upkeep.invoke(event)).toEqual({ batchItemFailures: [] });
    expect(upkeep.metric("Verified")).toBe(1);
  });

  test("for the timer starts a scheduled run and a verification", async () => {
    const { source, url } = served("timed");
    await built("schedule", { PACKVAULT_SOURCES: url }).invoke(JSON.parse(read("timer")));
    await queue.drain(archiver);
    expect(await restoredRefs(env, url)).toEqual(refsOf(source.dir));

    const maintain = built("maintain");
    await maintain.invoke(JSON.parse(read("timer")));
    expect(maintain.metric("Verified")).toBeGreaterThan(0);
    expect(maintain.metric("Damaged")).toBe(0);
  });
});
