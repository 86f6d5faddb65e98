/** What reaches the remote: exact names, LFS objects, and credentials. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { GitServer } from "../../../support/git-server.ts";
import { fsck, refsOf, TestRepository } from "../../../support/git.ts";
import { tempDir } from "../../../support/temp.ts";
import { addRefs, isPush, pushSetup, statusesOf } from "./push-setup.ts";

test("every name means itself, over HTTP and locally at once, whatever the user's configuration", async () => {
  const { setup, server, source, target, url, push, pushes, expectRestored } = await pushSetup();
  const names = ["heads/refs/heads/x", "heads/x", "tags/x", "heads/HEAD", "heads/+a", "heads/-b", "heads/@"];
  const ids = source.commitAll([{}, {}, {}]);
  addRefs(
    source,
    ids[0],
    [...names.slice(0, 1), "heads/refs/tags/v1"].map((name) => `refs/${name}`),
  );
  await setup.archive();
  await push();
  expect(pushes()[0].body.toString()).toMatch(/ refs\/heads\/main\0[^\n]*0000PACK/);

  addRefs(
    source,
    ids[1],
    [...names.slice(1), "tags/v1", "heads/caf\xe9", `heads/${ids[2]}`].map((name) => `refs/${name}`),
  );
  await setup.archive();
  const config = join(tempDir(), "config");
  writeFileSync(
    config,
    `[url "${server.origin}/elsewhere.git"]\npushInsteadOf = ${url}\n[push]\ngpgSign = true\n[pack]\npackSizeLimit = x\n`,
  );
  const local = new TestRepository();
  await Promise.all([
    push({ env: { GIT_CONFIG_GLOBAL: config, GIT_NAMESPACE: "other" } }),
    push({}, local.dir),
  ]);
  expectRestored();
  expect(refsOf(local.dir)).toEqual(refsOf(target.dir));
  fsck(local.dir);
});

test("the token goes only to the remote's own host, and never into a result", async () => {
  const { setup, server, target, push, hook } = await pushSetup();
  await setup.advance();
  const credentials = async () => ({ username: "me", password: "sesame-token" });
  hook("pre-receive", "echo no pushes by sesame-token; exit 1");
  expect((await push({ credentials })).updates[0].reason).toContain("no pushes by ***");
  expect(server.requests.every(({ headers }) => headers.authorization)).toBe(true);

  const other = await GitServer.start({ tls: false });
  try {
    hook("pre-receive", "true");
    other.serve(target.dir, "new/demo.git");
    server.options.intercept = ({ path }) => ({ status: 301, headers: { location: other.origin + path } });
    expect(statusesOf(await push({ credentials }))).toEqual({ "heads/main": "created" });
    expect(other.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
  } finally {
    await other.close();
  }
});

describe("LFS objects", () => {
  async function withVideos() {
    const context = await pushSetup();
    const { setup, server, source } = context;
    const videos = ["one", "two"].map((content) => server.lfs.add(content));
    source.commit({ files: { a: videos[0].text, b: videos[1].text } });
    source.git("update-ref", "refs/github-services/x", "main");
    await setup.archive();
    server.lfs.objects.clear();
    return { ...context, videos };
  }
  const isWrite = ({ path, method, body }) =>
    path.includes("receive-pack") || method === "PUT" || body.includes('"upload"');

  test("go before the refs, and one that fails stops nothing and is sent by the next run", async () => {
    const { server, videos, push, expectRestored } = await withVideos();
    expect(await push({ dryRun: true })).toMatchObject({ lfsObjects: 2, gaps: [] });
    expect(server.requests.filter(isWrite)).toEqual([]);

    server.options.intercept = ({ method, path }) =>
      method === "PUT" && path.endsWith(videos[0].oid) ? { status: 422, body: "not welcome" } : undefined;
    expect(await push()).toMatchObject({
      lfsObjects: 1,
      gaps: [{ kind: "lfs", oid: videos[0].oid, reason: expect.stringContaining("not welcome") }],
    });
    const { requests } = server;
    expect(requests.findLastIndex(({ method }) => method === "PUT")).toBeLessThan(requests.findIndex(isPush));
    expectRestored();

    server.options.intercept = undefined;
    const beforeWrite = jest.fn(async () => expect(server.requests.filter(isWrite)).toEqual([]));
    expect(await push({ beforeWrite })).toMatchObject({ lfsObjects: 2, gaps: [] });
    expect(beforeWrite).toHaveBeenCalledTimes(1);
    expect(server.lfs.objects.size).toBe(2);
  });

  test("are checked with read access on a read-only remote, which fails only if it lacks a branch", async () => {
    const { server, target, videos, push } = await withVideos();
    target.git("config", "receive.hideRefs", "refs/github-services");
    await push();
    server.options.intercept = (request) =>
      isWrite(request) ? { status: 403, body: "archived" } : undefined;
    const result = await push();
    expect(statusesOf(result)).toEqual({ "heads/main": "current", "github-services/x": "left-out" });
    expect(result).toMatchObject({ lfsObjects: 2, gaps: [] });

    server.lfs.objects.delete(videos[1].oid);
    expect((await push()).gaps).toMatchObject([
      { oid: videos[1].oid, reason: expect.stringContaining("403") },
    ]);
    target.git("update-ref", "-d", "refs/heads/main");
    const credentials = async () => ({ username: "me", password: "sesame" });
    await expect(push({ credentials })).rejects.toMatchObject({
      code: "auth",
      message: expect.stringContaining("may write"),
    });
    const beforeWrite = async () => void (server.options.intercept = undefined);
    expect(await push({ beforeWrite })).toMatchObject({ lfsObjects: 2, gaps: [] });
    fsck(target.dir);
  });

  test("follow the refs if only a push creates the repository", async () => {
    const { server, push, pushes, expectRestored } = await withVideos();
    server.options.intercept = ({ path }) =>
      pushes().length > 0 || path.includes("receive-pack") ? undefined : { status: 404 };
    expect(await push()).toMatchObject({ lfsObjects: 2, gaps: [] });
    expect(server.lfs.objects.size).toBe(2);
    expectRestored();
  });
});

test("a push goes through the user's SSH command", async () => {
  const { setup, target, push, hook, expectRestored } = await pushSetup();
  await setup.advance();
  const ssh = join(tempDir(), "ssh");
  writeFileSync(ssh, '#!/bin/sh\nfor last; do :; done\nexec sh -c "$last"\n', { mode: 0o755 });
  const options = { env: { GIT_SSH_COMMAND: ssh } };
  const url = `ssh://git@127.0.0.1${target.dir}`;
  hook("pre-receive", "echo not today; exit 1");
  expect((await push(options, url)).updates[0].reason).toContain("not today");
  hook("pre-receive", "true");
  await push(options, url);
  expectRestored();
  await expect(push(options, `${url}-absent`)).rejects.toMatchObject({ code: "not-found" });
});

test("a machine without git is told to install it", async () => {
  const { setup, push } = await pushSetup();
  await setup.advance();
  await expect(push({ env: { PATH: tempDir() } })).rejects.toMatchObject({
    code: "usage",
    message: expect.stringContaining("Install git"),
  });
});
