import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Writable } from "node:stream";
import { runProgram } from "../../lib/cli/program.ts";
import { OutputStream } from "../../lib/cli/terminal.ts";
import { tempDir } from "../support/temp.ts";
import { root } from "./support/run.ts";

const commands =
  "archive restore log verify repair compact prune purge forget acknowledge sync maintain copy status doctor".split(
    " ",
  );
const url = "https://127.0.0.1:1/acme/demo.git";
const store = (process.env.PACKVAULT_STORE = tempDir());

/** In this process, since none of these command lines gets as far as doing anything. */
async function run(...args) {
  const output = { stdout: "", stderr: "" };
  const channel = (name) =>
    new OutputStream(
      new Writable({
        write(chunk, _encoding, done) {
          output[name] += chunk;
          done();
        },
      }),
    );
  const terminal = { stdout: channel("stdout"), stderr: channel("stderr") };
  const code = await runProgram(args, terminal, new AbortController().signal);
  return { code, ...output };
}

test("the help names every command", async () => {
  const { code, stdout } = await run("--help");
  expect(code).toBe(0);
  for (const command of commands) expect(stdout).toMatch(new RegExp(`^  ${command} `, "m"));
});

test.each(commands)("%s has help with examples, and the manual has all its options", async (command) => {
  const { code, stdout } = await run(command, "--help");
  expect(code).toBe(0);
  expect((await run("help", command)).stdout).toBe(stdout);
  const [usage, examples] = stdout.split("Examples:");
  expect(examples).toContain(`packvault ${command}`);

  const flagsOf = (text) => text.match(/(?<![\w-])--[a-z-]+/g) ?? [];
  expect(flagsOf(usage)).toEqual(expect.arrayContaining(flagsOf(examples)));
  const manual = flagsOf(readFileSync(join(root, "docs/cli.md"), "utf8"));
  expect(flagsOf(usage).filter((flag) => !manual.includes(flag))).toEqual([]);
});

test.each([
  [[], "no command is named"],
  [["archvie", url], "Did you mean archive?"],
  [["backup", url], "Did you mean archive?"],
  [["help", "restor"], "Did you mean restore?"],
  [[url], "Did you mean packvault archive <repository>?"],
  [["archive"], "missing required argument 'repository'"],
  [["archive", url, "--dept", "1"], "Did you mean --depth?"],
  [["archive", url, "--refetch"], "packvault repair"],
  [["archive", url, "--depth", "0"], "more than 0"],
  [["archive", url, "--depth", "one"], "not a whole number"],
  [["archive", url, "--max-pack-size", "4X"], "Write it like 512K"],
  [["archive", url, "--time-limit", "10"], "Write 10s, 10min"],
  [["archive", url, "--shallow-since", "03/04/2026"], "2026-03-04 or 2026-04-03"],
  [["archive", url, "--porcelain", "--json"], "cannot both"],
  [["archive", url, "a..b"], "is not a refspec"],
  [["archive", url, "--store", ""], "empty"],
  [["archive", url, "--store", "s3:/bucket"], "s3://bucket/prefix"],
  [["archive", "ftp://127.0.0.1/demo.git"], "not supported"],
  [["restore", url], "no destination"],
  [["restore", url, "https://127.0.0.1:1/new.git"], "--push <url>"],
  [["restore", url, "out", "--push", url], "takes the place of a destination"],
  [["restore", url, "--push", url, "--bundle"], "cannot be used with"],
  [["restore", url, "out", "--at", "soon"], "not a valid time"],
  [["restore", "--all", "out", "--at", "3"], "Give a time"],
  [["prune", url, "--keep-within", "6M"], "6min for minutes or 6mo for months"],
  [["prune", url, "--keep-within", "6m"], "6min for minutes or 6mo for months"],
  [["prune", url, "--keep-within", "1y6m"], "6min for minutes or 6mo for months"],
  [["prune", url, "--keep-within", "2m15d"], "2min for minutes or 2mo for months"],
  [["restore", url, "out", "--at", "1y6m ago"], "6min for minutes or 6mo for months"],
  [["restore", url, "-", "--bundle"], "standard output"],
  [["archive", url, "--stateless-rpc"], "--stdin"],
  [["prune", url, "--keep-last", "0"], "more than 0"],
  [["verify", url, url], "too many arguments"],
  [["status", "--html", url], "--html"],
  [["status", "--html", "--json"], "cannot both"],
  [["sync"], "PACKVAULT_SOURCES"],
])("%j exits 2 with %j", async (args, words) => {
  const { code, stdout, stderr } = await run(...args);
  expect(stderr).toContain(words);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect(code).toBe(2);
  if (!args.includes("--json")) expect(stdout).toBe("");
  expect(readdirSync(store)).toEqual([]);
});

test("an owner's URL in place of a repository's points at the commands that take one", async () => {
  expect((await run("log", "github.com/acme")).stderr).toContain("restore --all");
});

test("--json makes an object of an error, and -v adds the stack", async () => {
  const { code, stdout, stderr } = await run("log", url, "--json", "-v");
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({
    status: "failed",
    error: { code: "not-found", retryable: false },
  });
  expect(stderr).toMatch(/^\s+at /m);
});

test.each([
  [["https://me:s3cret@127.0.0.1:1/demo.git"]],
  [["archive", url, "--token=s3cret"]],
  [["archive", url, "--depth", "https://me:s3cret@127.0.0.1:1/demo.git"]],
  [["archive", url, "https://me:s3cret@127.0.0.1:1/demo.git"]],
  [["archive", url, "ssh://me:s3cret@127.0.0.1:1/demo.git"]],
  [["archive", url, "--depth", "https://me:a/s3cret@127.0.0.1:1/demo.git"]],
  [["log", "https://me:s3cret@127.0.0.1:1/demo.git"]],
])("a secret typed in %j is not repeated", async (args) => {
  const { code, stdout, stderr } = await run(...args, "-v", "--json");
  expect(code).not.toBe(0);
  expect(stdout + stderr).not.toContain("s3cret");
});
