/** Upkeep, notices and the replica as the template deploys them, each function under its own role, on ministack. */
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { HeadObjectCommand, S3Client } from "@aws-sdk/client-s3";
import { clientSettings } from "../../infra/local/emulator.ts";
import { startMinistack } from "../../infra/local/ministack.ts";
import { freePort } from "../../infra/local/processes.ts";
import { archiveKey, idFileKey } from "../../lib/archive/log/location.ts";
import { readStatus } from "../../lib/archive/log/status-file.ts";
import { recordProfile } from "../../lib/archive/record-profile.ts";
import { openStore } from "../../lib/store/open.ts";
import type { Store } from "../../lib/store/store.ts";
import { record } from "../fleet/support/fake-aws.ts";
import { FakeForge } from "../fleet/support/fake-forge.ts";
import { startProxy } from "../remote/support/proxy-server.ts";
import { keysOf } from "../store/support/contract.ts";
import { GitServer } from "../support/git-server.ts";
import { refsOf } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { restoredRefs } from "./support/cli.ts";
import { noise } from "./support/histories.ts";
import { allows, watch } from "./support/rights.ts";
import { deployStack } from "./support/stack.ts";

const names = ["Schedule", "Archive", "Push", "Maintain", "Upkeep"];
const functions = {};
const sources = [];
/** The paths and texts that the chat server has taken. It refuses all while `isChatDown`. */
const posts = [];
let isChatDown = false;
let ministack,
  forge: FakeForge,
  chat: GitServer,
  proxy,
  proxyPort: number,
  stack,
  store: Store,
  replica: Store;

beforeAll(async () => {
  const intercept = ({ path, body }) => {
    if (isChatDown) return { status: 503 };
    posts.push({ path, text: `${body}` });
    return { body: "ok" };
  };
  [ministack, forge, chat] = await Promise.all([
    startMinistack(tempDir(), await freePort()),
    FakeForge.start(),
    GitServer.start({ intercept }),
  ]);
  const { endpoint } = ministack;
  proxyPort = await freePort();
  const Replica = `${await ministack.createBucket("copy")}/git/`;
  stack = await deployStack(ministack, {
    ...{ Sources: `${forge.origin}/acme`, Token: "the-token", PackStorageClass: "STANDARD_IA" },
    ...{ KeepLast: "1", Replica, ReplicaKeepLast: "2" },
    // The port is closed, so these arrive only through the proxy, and only if the certificate is trusted.
    ...{ NotifyUrl: "https://[::1]:1/notify", HeartbeatUrl: "https://[::1]:1/heartbeat" },
    ...{ Proxy: `http://127.0.0.1:${proxyPort}`, ProxyLogin: "me:p@ss" },
    CaCertificate: readFileSync(chat.caFile, "base64"),
  });
  store = await openStore(stack.outputs.Store, { endpoint });
  replica = await openStore(Replica, { endpoint });
  for (const name of names) functions[name] = await watch(stack, endpoint, name);
}, 400_000);

beforeEach(async () => (proxy = await startProxy(chat.origin, { password: "p@ss", port: proxyPort })));

afterAll(async () => {
  for (const { close } of Object.values(functions)) close();
  await Promise.all([ministack?.stop(), forge?.close(), chat?.close()]);
});

/** Archives four snapshots of a new repository. Each adds a file, and has a draft that the next one replaces. */
async function withHistory(name: string) {
  const source = forge.create(`acme/${name}`);
  const snapshots = [];
  for (let nth = 1; nth <= 4; nth++) {
    source.commit({ files: { [`kept-${nth}`]: noise(`${name} ${nth}`, 140_000) } });
    source.commit({ ref: "refs/heads/draft", parents: [], files: { draft: noise(`draft ${nth}`, 140_000) } });
    const { snapshot } = await stack.invoke("Archive", { repository: source.url });
    snapshots.push({ snapshot, refs: refsOf(source.dir) });
  }
  return Object.assign(source, { key: archiveKey(source.url), snapshots });
}

/** Sets the clocks of the timer and of upkeep. */
async function setDaysAhead(days: number) {
  const NODE_OPTIONS = `--require ${JSON.stringify(resolve("test/stack/support/days-later.cjs"))}`;
  for (const name of ["Maintain", "Upkeep"])
    await stack.configure(name, { NODE_OPTIONS, PACKVAULT_TEST_DAYS: `${days}` });
}

const packsOf = async (each: Store, key: string) =>
  (await keysOf(each.at(key), "objects/pack/")).filter((name) => name.endsWith(".pack"));
const callsOf = (name: string, action: string) =>
  functions[name].calls.filter((call) => call.action === action);
const postsTo = (path: string) => posts.filter((post) => post.path === path).map(({ text }) => text);

test("the timer fans archives out as jobs, which verify, copy and expire", async () => {
  for (const name of ["api", "docs", "web"]) sources.push(await withHistory(name));
  // This forge gives no ids, and a copy writes an id's file outside the archive.
  const profile = { url: sources[2].url, forge: "github", id: "7" };
  await recordProfile(sources[2].key, { store }, async () => profile);
  const before = await Promise.all(sources.map(({ key }) => packsOf(store, key)));

  expect(await stack.invoke("Maintain")).toMatchObject({ archives: 3, queued: 3, verified: 0 });
  await stack.idle();

  expect(`${await replica.read(idFileKey(profile.url, "7"))}`).toContain(sources[2].key);
  const s3 = new S3Client({ ...clientSettings(ministack.endpoint), forcePathStyle: true });
  for (const [nth, { key }] of sources.entries()) {
    for (const each of [store, replica])
      expect((await readStatus(each, { key })).lastVerification).toMatchObject({ ok: true });
    // Retention wrote the files again without the drafts, and the old packs wait out their grace period.
    const after = await packsOf(store, key);
    expect(after).toEqual(expect.arrayContaining(before[nth]));
    const written = after.find((pack) => !before[nth].includes(pack));
    const address = { Bucket: store.location.split("/")[2], Key: `${key}/${written}` };
    expect(await s3.send(new HeadObjectCommand(address))).toMatchObject({ StorageClass: "STANDARD_IA" });
  }
  expect(callsOf("Maintain", "s3:GetObject").filter(({ resource }) => resource.endsWith(".pack"))).toEqual(
    [],
  );
  expect(await stack.invoke("Maintain")).toMatchObject({ queued: 0 });
});

test("two days later, the archive role cannot sweep, even with upkeep's code", async () => {
  const [{ key }] = sources;
  const before = await packsOf(store, key);
  await setDaysAhead(2);
  await stack.configure("Upkeep", { PACKVAULT_REPLICA: "" }, { Role: functions.Archive.role });
  const { calls } = functions.Upkeep;
  const earlier = calls.length;

  await stack.invoke("Upkeep", { Records: [record({ archive: key })] });

  // These calls were not made under upkeep's own role, so they leave its record.
  const deletions = calls.splice(earlier).filter(({ action }) => action === "s3:DeleteObject");
  expect(new Set(deletions.map(({ status }) => status))).toEqual(new Set([403]));
  expect(await packsOf(store, key)).toEqual(before);
  await stack.configure("Upkeep", { PACKVAULT_REPLICA: replica.location }, { Role: functions.Upkeep.role });
});

test("upkeep's own role sweeps the store and the replica", async () => {
  const counts = () =>
    Promise.all(
      sources.flatMap(({ key }) => [store, replica].map(async (each) => (await packsOf(each, key)).length)),
    );
  const before = await counts();
  expect(await stack.invoke("Maintain")).toMatchObject({ queued: 3 });
  await stack.idle();
  for (const [nth, after] of (await counts()).entries()) expect(after).toBeLessThan(before[nth]);
});

test("what each store's rules keep restores from it and passes git fsck, and the rest has expired", async () => {
  const fromReplica = { ...stack.env, PACKVAULT_STORE: replica.location };
  for (const { url, dir } of sources) {
    for (const env of [stack.env, fromReplica]) expect(await restoredRefs(env, url)).toEqual(refsOf(dir));
  }
  const [{ url, snapshots }] = sources;
  const restoredAt = (env, nth: number) => restoredRefs(env, url, "--at", `${snapshots.at(nth).snapshot}`);
  await expect(restoredAt(stack.env, -2)).rejects.toThrow(/expired/);
  expect(await restoredAt(fromReplica, -2)).toEqual(snapshots.at(-2).refs);
  await expect(restoredAt(fromReplica, -3)).rejects.toThrow(/expired/);
});

test("a notice that the chat server refuses is kept, and the next timer sends it once", async () => {
  const [source] = sources;
  await setDaysAhead(0);
  isChatDown = true;
  source.commit({ parents: [] });
  expect(await stack.invoke("Archive", { repository: source.url })).toMatchObject({ status: "archived" });
  expect(chat.requests).toMatchObject([{ path: "/notify", status: 503 }]);

  isChatDown = false;
  for (const name of ["Maintain", "Schedule"]) {
    await stack.invoke(name);
    await stack.idle();
    expect(postsTo("/notify")).toEqual([expect.stringMatching(/acme\/api.*packvault restore/)]);
  }
  expect(proxy.asked).toContain("CONNECT [::1]:1");
});

test("a healthy schedule calls the heartbeat, whose URL no other role can read", async () => {
  await stack.invoke("Schedule");
  await stack.idle();
  expect(postsTo("/heartbeat")).not.toEqual([]);
  const { Variables } = (await stack.configurationOf("Schedule")).Environment;
  const readers = (variable: string) =>
    names.filter((name) =>
      allows(functions[name].grants, {
        action: "secretsmanager:GetSecretValue",
        resource: Variables[variable],
      }),
    );
  expect(readers("PACKVAULT_HEARTBEAT_URL")).toEqual(["Schedule"]);
  expect(readers("PACKVAULT_TOKEN")).toEqual(["Schedule", "Archive", "Push"]);
  expect(JSON.stringify(Variables)).not.toMatch(/p@ss|\/notify|\/heartbeat/);
});

test("the roles allowed every call so far", () => {
  for (const name of names) expect(functions[name].refused()).toEqual([]);
});

test("the archive role cannot queue upkeep, even in a function that is told to", async () => {
  const PACKVAULT_BULK_QUEUE_URL = functions.Push.endpoint + new URL(stack.upkeepQueue.url).pathname;
  await stack.configure("Push", { PACKVAULT_BULK_QUEUE_URL });
  // The push function hands over a job that has been tried this often.
  const job = record({ repository: sources[0].url }, { ApproximateReceiveCount: "5" });
  expect((await stack.invoke("Push", { Records: [job] })).batchItemFailures).toHaveLength(1);
  expect(callsOf("Push", "sqs:SendMessage")).toMatchObject([
    { resource: expect.stringMatching(/upkeep.fifo$/), status: 403 },
  ]);
  expect(await stack.upkeepQueue.size()).toBe(0);
});
