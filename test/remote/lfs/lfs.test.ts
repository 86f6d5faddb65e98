import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { sha256 } from "../../../lib/git/object-id.ts";
import { GitServer } from "../../support/git-server.ts";
import { tempDir } from "../../support/temp.ts";
import { altering, auth, download, fileOf, isBatch, lfsAt, pointerTo, serving } from "../support/lfs.ts";
import { closing, fakeSsh, repositoryWith } from "../support/fetching.ts";

test("downloads each object once, a hundred to a batch", async () => {
  const contents = Array.from({ length: 120 }, (_, nth) => `object ${nth}`);
  const { server, lfs } = await serving(contents, { auth });
  expect(await download(lfs, [...contents, contents[0]])).toEqual([...contents, contents[0]]);
  expect(server.requests.filter(isBatch).map(({ path }) => path)).toEqual(
    Array(2).fill("/acme/demo.git/info/lfs/objects/batch"),
  );
  expect(server.requests).toHaveLength(122);
});

test("a missing, altered, short or long object fails alone", async () => {
  const { server, lfs } = await serving(["good"]);
  for (const [wanted, held] of Object.entries({ altered: "ALTERED", short: "sh", long: "longer" })) {
    server.lfs.objects.set(sha256(wanted), Buffer.from(held));
  }
  const reasons = [/404 Object does not exist/, /hash/, /sent 2, not 5/, /sent more/];
  expect(await download(lfs, ["missing", "altered", "short", "long", "good"])).toEqual([
    ...reasons.map((reason) => expect.stringMatching(reason)),
    "good",
  ]);
});

test.each([
  [{ status: 404 }, /not found/],
  [{ status: 509, body: '{"message":"over its data quota"}' }, /data quota/],
  [{ body: "<html>Sign in" }, /login page/],
  [{ body: "null" }, /lists no objects/],
  [{ body: '{"objects":[null,7]}' }, /left it out/],
])("a failed batch is the reason for each of its objects, case %#", async (reply, reason) => {
  const { lfs } = await serving([], { intercept: () => reply });
  expect(await download(lfs, ["a", "b"])).toEqual(Array(2).fill(expect.stringMatching(reason)));
});

test("halves a batch that is too large, retries a cut transfer and renews an expired link", async () => {
  function* cut() {
    yield "o";
    throw new Error();
  }
  const faults = [{ body: cut() }, { status: 403 }];
  const intercept = (request) => {
    if (!isBatch(request)) return faults.shift();
    return JSON.parse(request.body).objects.length > 1 ? { status: 413 } : undefined;
  };
  const { lfs } = await serving(["one", "two", "three"], { intercept });
  expect(await download(lfs, ["one", "two", "three"])).toEqual(["one", "two", "three"]);
});

test("stops asking a server that is down", async () => {
  const contents = Array.from({ length: 150 }, (_, nth) => `object ${nth}`);
  const { server, lfs } = await serving(contents, {
    intercept: (request) => (isBatch(request) ? undefined : { status: 503 }),
  });
  expect(await download(lfs, contents)).toEqual(Array(150).fill(expect.stringContaining("HTTP 503")));
  expect(server.requests.length).toBeLessThan(100);
});

test("a link to another host gets its own headers, and not the repository's credentials", async () => {
  const bucket = closing(
    await GitServer.start({ tls: false, intercept: ({ path }) => ({ body: path.slice(1) }) }),
  );
  const link = (size) =>
    size === 3
      ? { href: `${bucket.origin}/one`, header: { "X-Signed": "yes" } }
      : { href: `${bucket.origin}/three` };
  const intercept = altering(({ oid, size }) => ({ oid, size, actions: { download: link(size) } }));
  const { lfs } = await serving([], { auth, intercept });
  expect(await download(lfs, ["one", "three"])).toEqual(["one", "three"]);
  const seen = bucket.requests.map(({ path, headers }) => [path, headers["x-signed"], headers.authorization]);
  expect(seen.sort()).toEqual([
    ["/one", "yes", undefined],
    ["/three", undefined, undefined],
  ]);
});

test("a link that brings only an Accept header, as on Azure DevOps, gets the repository's credentials", async () => {
  const header = { Accept: "application/vnd.git-lfs" };
  const intercept = altering((object) => ({
    ...object,
    actions: { download: { ...object.actions.download, header } },
  }));
  const { server, lfs } = await serving(["one"], { auth, intercept });
  expect(await download(lfs, ["one"])).toEqual(["one"]);
  expect(server.requests.at(-1).headers.accept).toBe(header.Accept);
});

test("an empty object, which git-lfs never uploads, needs no server", async () => {
  const { lfs } = await serving(["one"]);
  expect(await download(lfs, ["", "one"])).toEqual(["", "one"]);
});

test("keeps within the disk that it is given", async () => {
  const contents = ["aaaa", "bbbb", "cccc", "dddd", "eeee"];
  const { lfs } = await serving([...contents, "far too large"]);
  const dir = tempDir();
  const counts = [];
  await lfs.download(contents.map(pointerTo), dir, async () => counts.push(readdirSync(dir).length), {
    maxBytesOnDisk: 9,
  });
  expect(Math.max(...counts)).toBeLessThanOrEqual(2);
  expect(await download(lfs, ["far too large"], { maxBytesOnDisk: 9 })).toEqual([
    expect.stringMatching(/needs 13 B/),
  ]);
});

test("an interruption is thrown, and is no object's fault", async () => {
  const stop = new AbortController();
  const { lfs } = await serving(["one"], { intercept: (request) => void (isBatch(request) || stop.abort()) });
  await expect(download(lfs, ["one"], { signal: stop.signal })).rejects.toMatchObject({ code: "aborted" });
});

test("uploads and verifies what the server lacks, and returns what failed", async () => {
  const { server, lfs } = await serving(["old"], { auth });
  await lfs.upload([fileOf("old"), fileOf("new")]);
  expect(server.lfs.objects.get(sha256("new")).toString()).toBe("new");
  expect(server.requests.map(({ method }) => method)).toEqual(["POST", "PUT", "POST", "POST"]);

  server.options.intercept = ({ method }) => (method === "PUT" ? {} : undefined);
  expect([...(await lfs.upload([fileOf("lost"), fileOf("old")])).keys()]).toEqual([sha256("lost")]);
  server.options.intercept = altering(({ oid }) => ({ oid, error: { code: 422, message: "too big" } }));
  expect((await lfs.upload([fileOf("big")])).get(sha256("big")).message).toMatch(/422 too big/);
});

test("a local repository keeps its objects where git-lfs does", async () => {
  const dir = join(tempDir(), "work");
  repositoryWith(1).git("clone", "--quiet", ".", dir);
  const lfs = await lfsAt(dir, { allowSpawn: true });
  await lfs.upload([fileOf("here")]);
  const oid = sha256("here");
  expect(readFileSync(join(dir, ".git/lfs/objects", oid.slice(0, 2), oid.slice(2, 4), oid), "utf8")).toBe(
    "here",
  );
  expect(await download(lfs, ["here", "absent"])).toEqual([
    "here",
    expect.stringMatching(/git lfs fetch --all/),
  ]);
});

test("over SSH, git-lfs-authenticate names the server and the token", async () => {
  const { server } = await serving([], { auth });
  const ssh = fakeSsh();
  const header = { Authorization: `Basic ${btoa("me:sesame")}` };
  server.lfs.add("far");
  server.options.intercept = altering((object) => ({
    ...object,
    actions: { download: { ...object.actions.download, header } },
  }));
  const answer = JSON.stringify({ href: `${server.origin}/x.git/info/lfs`, header });
  writeFileSync(join(ssh.bin, "git-lfs-authenticate"), `#!/bin/sh\necho '${answer}'\n`, { mode: 0o755 });
  const lfs = await lfsAt("git@git.test:acme/demo.git", {
    allowSpawn: true,
    env: { ...server.env, ...ssh.env },
  });
  expect(await download(lfs, ["far"])).toEqual(["far"]);
  expect(ssh.args().at(-1)).toBe("git-lfs-authenticate 'acme/demo.git' download");
});

test("an SSH server without git-lfs-authenticate is not said to lack git", async () => {
  const lfs = await lfsAt("git@git.test:acme/demo.git", { allowSpawn: true, env: fakeSsh().env });
  expect(await download(lfs, ["far"])).toEqual([expect.stringMatching(/not found.*HTTPS URL/)]);
});
