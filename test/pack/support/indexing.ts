/** Indexes packs with packvault and with stock git, and makes sample histories to compare them on. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { defaultLimits } from "../../../lib/base/limits.ts";
import { PackIndex } from "../../../lib/pack/format/pack-index.ts";
import { indexPack } from "../../../lib/pack/index/index-pack.ts";
import { git, gitBytes, TestRepository } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";

export async function* chunksOf(bytes: Buffer, size = 65536) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

export async function index(pack: Buffer, options = {}) {
  const warnings = [];
  const report = (event) => event.kind === "warning" && warnings.push(event.message);
  const all = { format: "sha1", dir: options.dir ?? tempDir(), limits: defaultLimits, report, ...options };
  const result = await indexPack(chunksOf(pack), all);
  return { ...result, warnings, index: new PackIndex(result.idx, result.types, all.format) };
}

const judges = {};

/** The idx that git writes. Throws if git refuses the pack. */
export function idxFromGit(pack: Buffer, { format = "sha1", flags = [] } = {}) {
  const { dir } = (judges[format] ??= new TestRepository(undefined, format));
  writeFileSync(join(dir, "judged.pack"), pack);
  git(dir, ["index-pack", "--no-rev-index", ...flags, "judged.pack"]);
  return readFileSync(join(dir, "judged.idx"));
}

/** A history with merges, tags and directories, whose files and trees make good deltas. */
export function sampleHistory(format = "sha1", commits = 120) {
  const repository = new TestRepository(undefined, format);
  const random = new Random(1);
  const files = new Map<string, string[]>();
  const edit = () => {
    const path = `${random.pick(["", "lib/", "lib/deep/", "test/"])}file-${random.int(15)}.txt`;
    const lines = files.get(path) ?? Array.from({ length: 40 }, () => random.bytes(12).toString("hex"));
    files.set(path, lines.with(random.int(40), `changed ${random.int(1e9)}`));
    return [path, random.chance(0.05) ? null : files.get(path).join("\n")];
  };
  const ids = repository.commitAll(
    Array.from({ length: commits }, (_, n) => ({
      files: Object.fromEntries([edit(), edit(), edit()]),
      parents: n > 10 && n % 7 === 0 ? [`:${n}`, `:${n - 5}`] : undefined,
      message: `${"A message long enough to be worth a delta. ".repeat(8)}${n}\n`,
    })),
  );
  repository.git("tag", "-a", "-m", "Release", "v1", ids[20]);
  return { repository, ids };
}

export function packOf(
  repository: TestRepository,
  revisions = ["main", "v1"],
  flags = ["--delta-base-offset"],
) {
  const args = ["pack-objects", "-q", "--revs", "--stdout", "--no-reuse-delta", "--threads=1", ...flags];
  return gitBytes(repository.dir, args, { input: `${revisions.join("\n")}\n` });
}

/** Every object of the repository, by id, as git reads it. */
export function objectsOf(repository: TestRepository) {
  const output = gitBytes(repository.dir, ["cat-file", "--batch-all-objects", "--batch"]);
  const objects = new Map();
  for (let at = 0; at < output.length;) {
    const start = output.indexOf("\n", at) + 1;
    const [id, type, size] = output.toString("latin1", at, start).split(" ");
    objects.set(id, { type, data: output.subarray(start, start + Number(size)) });
    at = start + Number(size) + 1;
  }
  return objects;
}

export function reachedBy(repository: TestRepository, ...revisions: string[]) {
  return repository
    .git("rev-list", "--objects", "--no-object-names", ...revisions)
    .split("\n")
    .sort();
}

export const idsIn = (index: PackIndex) =>
  Array.from({ length: index.count }, (_, position) => index.idAt(position));

/** A `ByteSource` that counts what is asked of it. */
export function sourceOf(bytes: Buffer) {
  const source = {
    requests: 0,
    bytes: 0,
    async read(offset, length) {
      const range = bytes.subarray(offset, offset + length);
      source.requests++;
      source.bytes += range.length;
      return range;
    },
  };
  return source;
}

/** How many times the usual number of random cases to try. */
export const fuzzFactor = Number(process.env.PACKVAULT_TEST_FUZZ ?? 1);

/** Has `git verify-pack` check a pack beside its idx. Returns the depth of each tree and blob, by id. */
export function depthsIn(packPath: string) {
  const lines = git(".", ["verify-pack", "-v", packPath]).matchAll(
    /^(\w+) (?:blob|tree) +\d+ \d+ \d+ ?(\d*)/gm,
  );
  return new Map(Array.from(lines, ([, id, depth]) => [id, Number(depth)]));
}
