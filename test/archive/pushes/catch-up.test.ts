import { prune } from "../../../lib/archive/prune.ts";
import { Random } from "../../support/random.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";
import { main, Pusher } from "../support/pushes.ts";

let setup: ArchiveSetup;
let forge: Pusher;
let root: string;
/** What the forge's push history holds. */
let listed;
let asked: number;

beforeEach(async () => {
  setup = await ArchiveSetup.start();
  forge = new Pusher(setup);
  [listed, asked] = [[], 0];
  root = noted(forge.commit("first")).new;
  listed[0].time = new Date(Date.now() - 5000).toISOString();
  await run();
});

function noted(push) {
  listed.push({ ...push, id: `item-${listed.length}`, time: push.time.replace(/\.\d+/, ".000") });
  return push;
}

function run(...pushes) {
  return setup.archive({ pushes, pushHistory: async () => (asked++, listed) });
}

const rewrite = (pusher: string) => forge.commit(pusher, { parents: [root] });

test("the history gives the pushers, and the tips in between", async () => {
  const topic = "refs/heads/topic";
  const pushes = [
    forge.commit("ann"),
    forge.commit("bob", { ref: topic }),
    forge.move("cat", topic, null),
    rewrite("eve"),
  ].map(noted);
  await run();
  expect(await forge.story()).toEqual([
    "ann: fast-forward main",
    "bob: new topic",
    "cat: deleted topic",
    "eve: forced main",
  ]);
  await forge.expectKept(pushes);
});

test("a run with a share of the disk gives up no tip that a run with all of it can keep", async () => {
  const large = forge.commit("ann", { files: { large: new Random(1).bytes(200_000) } });
  const pushes = [large, rewrite("eve")].map(noted);
  const share = { hasShare: true, maxScratchBytes: 100_000, pushHistory: async () => listed };
  await expect(setup.archive(share)).rejects.toMatchObject({ code: "too-large" });
  await run();
  await forge.expectKept(pushes);
});

test("many refs that one account pushed in one second are one snapshot", async () => {
  const time = new Date(Date.now() + 1000).toISOString();
  for (let nth = 0; nth < 11; nth++) noted({ ...forge.move("ann", `refs/tags/v${nth}`, root), time });
  await run();
  expect((await forge.log()).map(({ changes }) => changes.length)).toEqual([1, 11]);
});

test("it is not read for a first archive, no change, a change that deliveries explain, or a pull request", async () => {
  await run();
  await run(noted(forge.commit("ann")), noted(rewrite("eve")));
  setup.source.commit({ ref: "refs/pull/1/head" });
  await run();
  expect(asked).toBe(0);
});

test("pushes that it gave make no second snapshot when their deliveries come", async () => {
  const pushes = [1, 2, 3].flatMap((nth) => [forge.commit(`ann${nth}`), forge.move(`eve${nth}`, main, root)]);
  pushes.push(forge.commit("bob"));
  pushes.forEach(noted);
  await run(pushes[0]);
  for (const push of pushes.slice(1)) expect(await run(push)).toMatchObject({ status: "unchanged" });
  expect(await forge.log()).toHaveLength(8);
  await forge.expectKept(pushes);
});

test("a push that was made after the listing waits for the next run", async () => {
  const pushes = [noted(forge.commit("ann"))];
  await setup.archive({ pushHistory: async () => (pushes.push(noted(forge.commit("bob"))), listed) });
  await run();
  expect(await forge.story()).toEqual(["ann: fast-forward main", "bob: fast-forward main"]);
});

test("a push from before the latest snapshot's time counts if its listing missed it", async () => {
  const pushes = [forge.commit("ann"), rewrite("eve")].map(noted);
  for (const item of listed) item.time = new Date(Date.now() - 4000).toISOString();
  await run();
  await forge.expectKept(pushes);
});

test("a secret that a prune has removed is not fetched again", async () => {
  const secret = noted(forge.commit("ann"));
  await setup.archive();
  noted(rewrite("ann"));
  await setup.archive();
  await prune(setup.url, { ...setup.options, keepLast: 1, graceMs: 0 });
  const next = noted(forge.commit("bob"));
  await run();
  expect(setup.holds(secret.new)).toBe(false);
  await forge.expectKept([next]);
});

test("a history that cannot be read, or names what is gone, costs only the extra", async () => {
  forge.commit("ann");
  const refuse = () => Promise.reject(new Error("HTTP 403"));
  expect(await setup.archive({ pushHistory: refuse })).toMatchObject({ status: "archived", warnings: [] });
  const pushes = [forge.commit("bob"), rewrite("eve")].map(noted);
  setup.source.prune();
  expect(await run()).toMatchObject({ status: "archived", unservedPushes: [{ pusher: "bob" }] });
  await forge.expectKept([pushes[1]]);
});
