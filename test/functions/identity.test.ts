/** Renames and deletions, as the webhook, the schedule and the archive function meet them. */
import { handler as archive } from "../../functions/archive.ts";
import { handler as schedule } from "../../functions/schedule.ts";
import { handler as webhook } from "../../functions/webhook.ts";
import { hmac, hookSecret } from "../fleet/support/deliveries.ts";
import { FakeAws } from "../fleet/support/fake-aws.ts";
import { fleetOn } from "../fleet/support/fleet-setup.ts";
import { refsOf } from "../support/git.ts";
import { invoke } from "./support/invoke.ts";

let aws: FakeAws, fleet, env;

beforeEach(async () => {
  [aws, fleet] = await Promise.all([FakeAws.start(), fleetOn()]);
  env = {
    ...aws.env,
    PACKVAULT_SOURCES: `${fleet.forge.origin}/acme`,
    PACKVAULT_STORE: fleet.dir,
    PACKVAULT_TOKEN: fleet.forge.reader,
    PACKVAULT_WEBHOOK_SECRET: hookSecret,
  };
});
afterEach(() => aws.close());

async function drain() {
  while (aws.jobs.length > 0)
    expect((await invoke(archive, aws.receive(), env)).result.batchItemFailures).toEqual([]);
}

/** Runs a pass and its jobs, and returns the pass's metrics and jobs. */
async function pass() {
  const { metrics, error } = await invoke(schedule, {}, env);
  expect(error).toBeUndefined();
  const { jobs } = aws;
  await drain();
  return { metrics, jobs };
}

async function deliver(event: string, payload: object) {
  const body = JSON.stringify(payload);
  const headers = { "x-github-event": event, "x-hub-signature-256": `sha256=${hmac(hookSecret, body)}` };
  expect((await invoke(webhook, { headers, body }, env)).result.statusCode).toBe(202);
  await drain();
}

test("a delivery of a rename moves the name, and a delivered push asks the API nothing", async () => {
  const { forge } = fleet;
  const api = forge.create("acme/api");
  await pass();
  forge.rename(api, "acme/core");
  await deliver("repository", { action: "renamed", repository: forge.json(api) });

  const [before, after] = [api.git.git("rev-parse", "main"), api.git.commit()];
  forge.server.clearLog();
  // A push's payload gives the time of creation in seconds.
  const repository = { ...forge.json(api), created_at: Math.floor(Date.parse(api.createdAt) / 1000) };
  await deliver("push", { ref: "refs/heads/main", before, after, repository });
  expect(forge.server.requests.filter(({ path }) => path.startsWith("/api/"))).toEqual([]);
  expect((await fleet.events()).map(({ kind }) => kind)).toEqual(["snapshot", "renamed", "snapshot"]);
  expect((await fleet.restored(forge.url("acme/api"))).refs).toEqual(refsOf(api.git.dir));
});

test("the schedule records a setting, a transfer and a deletion once each, and alarms only for the deletion", async () => {
  const { forge } = fleet;
  const [api, web, docs] = ["api", "web", "docs"].map((name) => forge.create(`acme/${name}`));
  await pass();
  await pass();
  expect((await pass()).jobs).toEqual([]);

  api.visibility = "public";
  forge.rename(web, "elsewhere/web");
  expect((await pass()).metrics).toMatchObject({ VanishedRepositories: 0 });
  forge.delete(docs);
  expect((await pass()).metrics).toMatchObject({ VanishedRepositories: 1 });
  expect((await pass()).jobs).toEqual([]);
  const kinds = (await fleet.events()).map(({ kind }) => kind);
  expect(kinds.filter((kind) => kind !== "snapshot").sort()).toEqual(["renamed", "settings", "vanished"]);
});
