/** Notices are kept until they are sent, are sent once, and never show their URL. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { listArchives } from "../../../lib/archive/log/location.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { dayMs, minuteMs } from "../../../lib/base/quantities.ts";
import { doctor } from "../../../lib/fleet/health/doctor.ts";
import { notifyOf, raiseAlert, sendUnsentNotices } from "../../../lib/fleet/health/notify.ts";
import { sendHeartbeat } from "../../../lib/fleet/health/notify/heartbeat.ts";
import { openStore } from "../../../lib/store/open.ts";
import { counted, watched } from "../../archive/support/watched-store.ts";
import { tempDir } from "../../support/temp.ts";
import { Receiver, secret } from "../support/receiver.ts";
import { fileOf, settingsOf, skipAhead } from "../support/settings.ts";

let chat: Receiver;
let store;
let logs: string[];

beforeEach(async () => {
  [chat, store, logs] = [await Receiver.start(), await openStore(tempDir()), []];
});
afterEach(() => chat.close());

async function context(env = {}, more = {}) {
  const log = (_level, message, fields) => fields?.alert || logs.push(`${message} ${JSON.stringify(fields)}`);
  const settings = await settingsOf({}, { ...chat.env, ...env });
  return { settings, store, monitor: { log, measure() {} }, ...more };
}

const alertOf = (name, snapshot = 2) => ({
  ...{ kind: "rewrite", repository: `https://git.example.com/acme/${name}.git`, snapshot },
  ...{ summary: "1 ref rewritten.", advice: "Run:\n  packvault log" },
});
const raise = async (name, env?, more?) => raiseAlert(alertOf(name), await context(env, more));
const flush = async (more?) => sendUnsentNotices(await context({}, more));
const failing = (matches) =>
  watched(store, (call, perform) =>
    matches(call) ? Promise.reject(new PackvaultError("store", "refused")) : perform(),
  );
const outbox = () => readdirSync(join(store.location, "_notices/outbox")).filter((name) => name[0] !== ".");

test("processes that raise and send at the same time send each alert once, without a delete", async () => {
  const mayNotDelete = { store: failing(({ method }) => method === "delete") };
  await Promise.all(["a", "b", "a", "b", "a"].flatMap((name) => [raise(name, {}, mayNotDelete), flush()]));
  await flush();
  expect([chat.takeTitles(), logs]).toEqual([["rewrite a", "rewrite b"], []]);
  expect(chat.requests[0].headers["content-type"]).toBe("application/json");
  await raiseAlert(alertOf("a", 3), await context());
  expect(chat.takeTitles()).toEqual(["rewrite a"]);

  const { store: counting, calls } = counted(store);
  expect([await listArchives(counting), calls.length]).toEqual([[], 1]);
});

test("a URL that hangs is tried once by a push, and the notices come later, with their time", async () => {
  chat.fault = () => "hang";
  const push = await context({ PACKVAULT_BULK_QUEUE_URL: "http://127.0.0.1/queue" });
  for (const name of ["z", "a"]) await raiseAlert(alertOf(name), push);
  await sendUnsentNotices(push);
  expect([chat.requests.length, logs]).toEqual([1, [expect.stringContaining("did not answer in 2 s")]]);
  chat.fault = undefined;
  skipAhead(dayMs);
  await Promise.all([flush(), flush()]);
  await flush();
  const late = (name) => expect.stringMatching(new RegExp(`/${name}\\.git[^]*This notice is from 20`));
  expect(chat.take().sort()).toEqual([late("a"), late("z")]);
});

test("a short Retry-After is waited out, and a long one is obeyed by later runs", async () => {
  const limit = (seconds) => {
    chat.requests = [];
    chat.fault = () =>
      chat.requests.length === 1 ? { status: 429, headers: { "retry-after": seconds } } : undefined;
  };
  limit("1");
  await raise("a");
  await flush();
  expect([chat.takeTitles(), logs]).toEqual([["rewrite a"], []]);
  limit("600");
  await raise("b");
  await flush();
  expect([chat.requests.length, logs]).toEqual([1, [expect.stringContaining("wait for a later run: 1")]]);
  skipAhead(10 * minuteMs);
  await flush();
  expect(chat.takeTitles()).toEqual(["rewrite b"]);
});

test("a notice that the server refuses holds up no other, and a backlog takes few messages", async () => {
  chat.fault = () => ({ status: 503 });
  const down = await context();
  for (let nth = 0; nth < 60; nth++) await raiseAlert(alertOf(`r${nth}`), down);
  chat.fault = () => (chat.requests.length === 2 ? { status: 400 } : undefined);
  await flush();
  const first = chat.take();
  expect(first.length).toBeGreaterThan(0);
  expect(first.length).toBeLessThan(4);
  await flush();
  const named = [...first, ...chat.take()].join().match(/r\d+\.git/g);
  expect([named.length, new Set(named).size]).toEqual([60, 60]);
});

test("a notice is sent even if the store is full, and counts as lost only if the URL fails too", async () => {
  const full = { store: failing(({ method }) => /create|replace|write/.test(method)) };
  expect([await raise("a", {}, full), chat.takeTitles()]).toEqual([true, ["rewrite a"]]);
  chat.fault = () => ({ status: 500 });
  expect(await raise("b", {}, full)).toBe(false);
  expect(logs.at(-1)).toContain("neither stored nor sent");
});

test("a notice whose sender stopped halfway is taken over", async () => {
  chat.fault = () => ({ status: 500 });
  await raise("a", {}, { store: failing(({ method }) => method === "write") });
  chat.fault = undefined;
  await flush();
  expect(chat.take()).toEqual([]);
  skipAhead(3 * minuteMs);
  await flush();
  expect(chat.takeTitles()).toEqual(["rewrite a"]);
});

test("records of sent notices go after 30 days, and a lock on them is no failure", async () => {
  await raise("a");
  await flush();
  expect(outbox()).toHaveLength(1);
  skipAhead(31 * dayMs);
  await flush({
    store: watched(store, async ({ method }, perform) => (method === "delete" ? "locked" : perform())),
  });
  expect([outbox().length, logs, chat.take().length]).toEqual([1, [], 1]);
  await flush();
  expect(await store.folders("_notices/")).toEqual([]);
});

test("3,000 repositories that turn stale at once take five messages, once, from two passes at a time", async () => {
  const problems = Array.from({ length: 3000 }, (_, nth) => ({
    ...{ subject: `r${nth}`, repository: `https://git.example.com/acme/r${nth}.git` },
    ...{ kind: "stale", text: "is stale" },
  }));
  const pass = async () => notifyOf({ damage: [], problems }, await context());
  await Promise.all([pass(), pass()]);
  await pass();
  expect(chat.take()).toEqual(Array(5).fill(expect.stringContaining("stale: 3,000 repositories")));
});

test("a problem whose notice was recorded and not yet moved to the outbox is not lost", async () => {
  const problems = [{ subject: "a", repository: "/srv/a.git", kind: "stale", text: "is stale" }];
  const broken = failing(({ store, method }) => store.location.endsWith("outbox") && method === "create");
  await notifyOf({ damage: [], problems }, await context({}, { store: broken }));
  await flush();
  expect(chat.takeTitles()).toEqual(["stale a"]);
});

describe("the URLs stay secret", () => {
  const echo = (status) => (request) => ({
    status,
    headers: { location: `/login?${request.url}` },
    body: request.url,
  });
  test.each([
    ["echoed", () => ({}), echo(404), "answered HTTP 404"],
    ["redirected", () => ({}), echo(302), "redirects (HTTP 302)"],
    ["without a scheme", (url) => url.slice(7), undefined, "is not an HTTP or HTTPS URL"],
    ["malformed", () => `https://[${secret}/`, undefined, "is not an HTTP or HTTPS URL"],
    ["not TLS", (url) => url.replace("http", "https"), undefined, "cannot be reached"],
  ])("when %s", async (_how, change, fault, words) => {
    const changed = Object.entries(chat.env).map(([name, url]) => [name, fault ? url : change(url)]);
    const env = Object.fromEntries(changed);
    chat.fault = fault;
    await raise("a", env);
    await sendHeartbeat(await context(env));
    expect(logs).toEqual([expect.stringContaining(words), expect.stringContaining(words)]);
    const requests = chat.requests.length;
    const { checks } = await doctor({ env, store: store.location });
    const own = checks.filter(({ name }) => /notify|heartbeat/.test(name)).map(({ status }) => status);
    expect(own).toEqual(words.includes("not an HTTP") ? ["failed", "failed"] : ["warning", "ok"]);
    expect([requests, chat.requests.length]).toEqual(fault ? [2, 2] : [0, 0]);
    const stored = await Promise.all(outbox().map((name) => store.read(`_notices/outbox/${name}`)));
    expect(JSON.stringify([logs, checks, stored.map(String)])).not.toMatch(new RegExp(`${secret}|127\\.0`));
  });

  test("when they come from a file, with a password, through a proxy", async () => {
    const url = `http://bot:${secret}@127.0.0.1:9/hooks/a`;
    await raise("a", { PACKVAULT_NOTIFY_URL: `file:${fileOf({ url }, "secret")}`, http_proxy: chat.origin });
    expect([chat.takeTitles(), logs]).toEqual([["rewrite a"], []]);
    expect(chat.requests).toMatchObject([
      { url: "http://127.0.0.1:9/hooks/a", headers: { authorization: `Basic ${btoa(`bot:${secret}`)}` } },
    ]);
  });
});
