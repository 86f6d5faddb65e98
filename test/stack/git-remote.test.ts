/** The remote helper with the real git-lfs and a recent git, from a directory and from a bucket. */
import { readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { startMinio } from "../../infra/local/minio.ts";
import { toolDir } from "../../infra/local/tools.ts";
import { startHelperSetup } from "../cli/support/remote-helper.ts";
import { fsck } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { packvault } from "./support/cli.ts";

const attributes = { ".gitattributes": "*.bin filter=lfs diff=lfs merge=lfs -text\n" };

async function startWithLfs(env = {}) {
  const PATH = join(await toolDir("gitea"), "bin") + delimiter + process.env.PATH;
  const started = await startHelperSetup("sha1", {
    PATH,
    GIT_CONFIG_GLOBAL: join(tempDir(), "gitconfig"),
    ...env,
  });
  await started.user.ok(".", ["lfs", "install", "--skip-repo"]);
  const contentOf = (path) => readFileSync(started.user.path(path), "utf8");
  return { ...started, contentOf, pointerTo: (content) => started.setup.server.lfs.add(content).text };
}

test("a clone from a bucket checks out LFS files, also of older commits and after a fetch, without the forge", async () => {
  const minio = await startMinio(tempDir());
  try {
    const PACKVAULT_STORE = await minio.createBucket("vault");
    const { setup, source, user, url, contentOf, pointerTo } = await startWithLfs({
      ...minio.env,
      PACKVAULT_STORE: "",
    });
    const archive = async () => {
      const { location } = await packvault({ ...minio.env, PACKVAULT_STORE }, "archive", setup.url);
      setup.server.lfs.objects.clear();
      setup.server.clearLog();
      return location;
    };
    source.commit({ files: { ...attributes, "logo.bin": pointerTo("older") } });
    const main = source.commit({ files: { "logo.bin": pointerTo("newer") } });
    await archive();
    await user.ok(".", ["clone", url, "clone"], { PACKVAULT_STORE });
    expect(contentOf("clone/logo.bin")).toBe("newer");
    await user.ok("clone", ["checkout", "main~"]);
    expect(contentOf("clone/logo.bin")).toBe("older");

    source.commit({ ref: "refs/heads/topic", parents: [main], files: { "film.bin": pointerTo("a film") } });
    const location = await archive();
    await user.ok("clone", ["fetch"]);
    await user.ok("clone", ["checkout", "topic"]);
    expect(contentOf("clone/film.bin")).toBe("a film");
    await user.ok("clone", ["lfs", "fsck"]);
    fsck(user.path("clone"));

    await user.clone("direct", `packvault::${location}`, "--depth=1", "--branch=topic");
    expect(contentOf("direct/film.bin")).toBe("a film");
    expect(setup.server.requests).toEqual([]);
  } finally {
    await minio.stop();
  }
});

test("a missing LFS object is named, and the advice checks out the other files", async () => {
  const { setup, user, url, contentOf, pointerTo } = await startWithLfs();
  const lost = setup.server.lfs.add("lost");
  setup.server.lfs.objects.clear();
  await setup.advance({ files: { ...attributes, "held.bin": pointerTo("held"), "lost.bin": lost.text } });
  const stderr = await user.fails(".", ["clone", url, "failed"]);
  expect(stderr).toContain(`lacks LFS object ${lost.oid}`);
  expect(stderr).toContain("git -c lfs.skipDownloadErrors=true");

  await user.ok(".", ["-c", "lfs.skipDownloadErrors=true", "clone", url, "clone"]);
  expect([contentOf("clone/held.bin"), contentOf("clone/lost.bin")]).toEqual(["held", lost.text]);
  setup.server.lfs.add("lost");
  await setup.archive();
  await user.ok("clone", ["fetch"]);
  await user.ok("clone", ["lfs", "checkout"]);
  expect(contentOf("clone/lost.bin")).toBe("lost");
});
