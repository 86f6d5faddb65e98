/** Installs the package as a stranger would, outside the checkout, and runs the main job. */
import { cpSync, existsSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { run } from "../../infra/local/processes.ts";
import { root } from "../cli/support/run.ts";
import { GitServer } from "../support/git-server.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";

const source = new TestRepository();
let server, url;

// As from a shell, not as a child of the npm that runs these tests.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cache)$)/.test(name)),
);
const npm = (cwd, ...args) => run("npm", [...args, "--no-audit", "--no-fund"], { cwd, env });

beforeAll(async () => {
  // Deltas that expand to 100 MB, which is enough for indexing to start a worker.
  const text = new Random(1).bytes(500).toString("hex").repeat(1000);
  source.commitAll(Array.from({ length: 100 }, (_, n) => ({ files: { "large.txt": `${text}${n}` } })));
  source.git("repack", "-adfq", "--window=2");
  server = await GitServer.start();
  url = server.serve(source.dir);
});

afterAll(() => server.close());

async function expectMainJob(packvault) {
  const cwd = tempDir();
  const options = { cwd, env: { ...env, ...server.env } };
  const archived = await run(packvault, ["archive", url, "--json"], options);
  expect(JSON.parse(archived)).toMatchObject({ status: "archived", snapshot: 1, warnings: [] });
  await run(packvault, ["restore", url, "out.git"], options);
  fsck(join(cwd, "out.git"));
  expect(refsOf(join(cwd, "out.git"))).toEqual(refsOf(source.dir));

  const PATH = dirname(packvault) + delimiter + env.PATH;
  await run("git", ["clone", "--mirror", `packvault::${url}`, "clone.git"], { cwd, env: { ...env, PATH } });
  fsck(join(cwd, "clone.git"));
  expect(refsOf(join(cwd, "clone.git"))).toEqual(refsOf(source.dir));
}

test("a git URL installs globally", async () => {
  const checkout = tempDir();
  const files = git(root, ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]).split("\0");
  for (const file of files.filter((file) => file && existsSync(join(root, file)))) {
    cpSync(join(root, file), join(checkout, file));
  }
  git(checkout, ["init", "--quiet"]);
  git(checkout, ["add", "--all"]);
  git(checkout, ["commit", "--quiet", "--message", "The working tree"]);

  const prefix = tempDir();
  await npm(prefix, "install", "--global", "--prefix", prefix, `git+file://${checkout}`);
  await expectMainJob(join(prefix, "bin/packvault"));
}, 300_000);

describe("the tarball from npm pack", () => {
  const project = tempDir();

  beforeAll(async () => {
    const [{ filename }] = JSON.parse(await npm(root, "pack", "--json", "--pack-destination", project));
    writeFileSync(join(project, "package.json"), `{"type": "module"}`);
    await npm(project, "install", "--offline", join(project, filename));
  }, 300_000);

  test("installs offline, alone, and runs", async () => {
    expect(readdirSync(join(project, "node_modules")).filter((name) => name[0] !== ".")).toEqual([
      "packvault",
    ]);
    await expectMainJob(join(project, "node_modules/.bin/packvault"));
  });

  test("has types that accept the example, and refuse a wrong option", async () => {
    symlinkSync(join(root, "node_modules/@types"), join(project, "node_modules/@types"));
    cpSync(join(root, "examples/back-up.mjs"), join(project, "example.ts"));
    writeFileSync(
      join(project, "wrong.ts"),
      `import { archive, openStore } from "packvault";
       // @ts-expect-error: a depth is a number.
       await archive("", { store: await openStore(""), depth: "1" });`,
    );
    const tsc = [
      join(root, "node_modules/typescript/bin/tsc"),
      "--noEmit",
      "--strict",
      "--module",
      "nodenext",
      "--types",
      "node",
    ];
    expect(await run(process.execPath, [...tsc, "example.ts", "wrong.ts"], { cwd: project })).toBe("");
  });
});
