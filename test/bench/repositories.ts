/**
 * Prepares the repositories that the benchmark serves. Each is one pack with a bitmap, so that the server has only
 * to copy it.
 */
import { spawn } from "node:child_process";
import { createCipheriv } from "node:crypto";
import { once } from "node:events";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import { GiB, MiB } from "../../lib/base/limits.ts";
import { sha256 } from "../../lib/git/object-id.ts";
import { git, TestRepository } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";

export const cacheDir = resolve(".cache/bench");

export function packIn(gitDir: string) {
  const dir = join(gitDir, "objects/pack");
  return join(
    dir,
    readdirSync(dir).find((file) => file.endsWith(".pack")),
  );
}

export function countObjects(gitDir: string) {
  return Number(/in-pack: (\d+)/.exec(git(gitDir, ["count-objects", "-v"]))[1]);
}

/** Makes a repository with `fill`, unless it is in the cache. Some take minutes to make. */
async function prepare(name: string, key: string, fill: (dir: string) => unknown) {
  const dir = join(cacheDir, `${key}.git`);
  if (!existsSync(dir)) {
    console.error(`preparing ${name}`);
    const draft = `${dir}.draft`;
    rmSync(draft, { recursive: true, force: true });
    mkdirSync(draft, { recursive: true });
    await fill(new TestRepository(draft).dir);
    git(draft, ["pack-refs", "--all"]);
    git(draft, ["repack", "-adbq", "--window=0"]);
    renameSync(draft, dir);
  }

  const refs = git(dir, ["for-each-ref", "--format=x"]).split("\n").length;
  return { name, dir, objects: countObjects(dir), refs, packBytes: statSync(packIn(dir)).size };
}

/** Copies a local repository's branches and tags, or every ref. The original is only read. */
export function copyOf(name: string, path: string, everyRef: boolean) {
  const prefixes = everyRef ? ["refs"] : ["refs/heads", "refs/tags"];
  const key = sha256(git(path, ["for-each-ref", ...prefixes])).slice(0, 16);
  return prepare(name, key, (dir) => {
    git(dir, [
      "fetch",
      "-q",
      "--no-auto-gc",
      resolve(path),
      ...prefixes.map((prefix) => `+${prefix}/*:${prefix}/*`),
    ]);
    const head = git(path, ["rev-parse", "--symbolic-full-name", "HEAD"]);
    if (head !== "HEAD") git(dir, ["symbolic-ref", "HEAD", head]);
  });
}

/** A copy to change, which shares its pack and bitmap with the original. */
export function scratchCopy(dir: string) {
  const copy = join(tempDir(), "source.git");
  git(".", ["clone", "-q", "--mirror", dir, copy]);
  return copy;
}

/** A copy in which every other ref is a branch, since gitoxide and isomorphic-git ask only for branches and tags. */
export function withOnlyBranchesAndTags(dir: string) {
  const file = join(scratchCopy(dir), "packed-refs");
  const renamed = readFileSync(file, "latin1")
    .replace(/^#.*\n/, "")
    .replace(/ refs\/(?!heads\/|tags\/)/g, " refs/heads/other/");
  writeFileSync(file, renamed, "latin1");
  return dirname(file);
}

async function fastImport(dir: string, script: Iterable<string | Buffer>, ...config: string[]) {
  const args = ["-C", dir, ...config.flatMap((setting) => ["-c", setting]), "fast-import", "--quiet"];
  const child = spawn("git", args, { stdio: ["pipe", "inherit", "inherit"] });
  const [, [status]] = await Promise.all([pipeline(script, child.stdin), once(child, "close")]);
  if (status !== 0) throw new Error("git fast-import failed");
}

const data = (text: string) => `data ${text.length}\n${text}\n`;
const commitHeader = (n: number) =>
  `commit refs/heads/main\nmark :1\ncommitter Test <test@example.com> ${1700000000 + n} +0000\n${data(`Change ${n}`)}`;

/** Each commit adds eight objects: itself, three trees and four files. There is a tag for every 40 objects. */
export function generatedHistory(objects: number) {
  function* script() {
    const random = new Random(1);
    const lines = random.bytes(600).toString("hex").replace(/.{60}/g, "$&\n");
    for (let n = 0; n < objects / 8; n++) {
      const [dir, file] = [random.int(64), random.int(64)];
      const change = (k) =>
        `M 100644 inline dir-${(dir + (k >> 1)) % 64}/file-${(file + k) % 64}\n${data(`${lines}${n} ${k}\n`)}`;
      yield (
        commitHeader(n) +
        [0, 1, 2, 3].map(change).join("") +
        (n % 5 === 4 ? `reset refs/tags/v${n}\nfrom :1\n` : "")
      );
    }
  }
  return prepare("generated", `history-${objects}`, (dir) => fastImport(dir, script(), "pack.compression=1"));
}

/** Like a project a few years old: 20,000 objects in about 20 MB, with 100 tags. */
export function generatedProject() {
  function* script() {
    const random = new Random(1);
    for (let n = 0; n < 4000; n++) {
      const dir = random.int(32);
      const change = (file) =>
        `M 100644 inline dir-${dir}/file-${file}\n${data(random.bytes(2200).toString("base64"))}`;
      yield commitHeader(n) + change(random.int(16)) + change(16 + random.int(16));
      if (n % 40 === 39) yield `reset refs/tags/v${n}\nfrom :1\n`;
    }
  }
  return prepare("generated project", "project", (dir) => fastImport(dir, script()));
}

/** Like most repositories of an organisation: 200 objects in about 50 kB. */
export function generatedSmallProject(seed: number) {
  function* script() {
    const random = new Random(seed);
    for (let n = 0; n < 50; n++) {
      const content = data(random.bytes(700).toString("base64"));
      yield `${commitHeader(n)}M 100644 inline src/file-${random.int(20)}\n${content}`;
    }
  }
  return prepare(`small project ${seed}`, `small/${seed}`, (dir) => fastImport(dir, script()));
}

/** One file of 3 GiB and 1,200 of 1 MiB, none of which compress. */
export function generatedLargeFiles() {
  function* script() {
    const noise = createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16));
    yield commitHeader(0);
    for (const [n, size] of [3 * GiB, ...Array(1200).fill(MiB)].entries()) {
      yield `M 100644 inline file-${n}\ndata ${size}\n`;
      for (let at = 0; at < size; at += MiB) yield noise.update(Buffer.alloc(MiB));
    }
  }
  return prepare("large files", "large-files", (dir) =>
    fastImport(dir, script(), "pack.compression=0", "core.bigFileThreshold=1"),
  );
}

/** Appends a line to a file in the directory that has most, whose tree has the most links to check. */
export function pushOneCommit(dir: string) {
  const files = git(dir, ["ls-tree", "-r", "HEAD"])
    .split("\n")
    .flatMap((line) => /^100644 blob \w+\t([^"]*)$/.exec(line)?.[1] ?? []);
  const folderOf = (path) => path.replace(/[^/]*$/, "");
  const sizes = new Map();
  for (const path of files) sizes.set(folderOf(path), (sizes.get(folderOf(path)) ?? 0) + 1);
  const path = files.reduce((a, b) => (sizes.get(folderOf(b)) > sizes.get(folderOf(a)) ? b : a));
  const content = `${git(dir, ["cat-file", "blob", `HEAD:${path}`])}\nOne more line.\n`;
  new TestRepository(dir).commit({ ref: git(dir, ["symbolic-ref", "HEAD"]), files: { [path]: content } });
}
