/** Measures `packvault sync` of a repository's issues at two sizes, from the stand-in for GitHub. */
import { equal } from "node:assert/strict";
import { join } from "node:path";
import { IssueForge } from "../fleet/support/issue-forge.ts";
import { git } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";
import { measure, medianOf } from "./measure.ts";
import { size, table, time, whole } from "./table.ts";

const sizes = [12_500, 50_000];
const commentsEach = 3;
const labels = {
  first: "First run",
  full: "Full pass, no change",
  comment: "One new comment",
  quiet: "No change",
};

export async function measureMetadata(runs: number) {
  const results = [];
  for (const issues of sizes) {
    const forge = (await IssueForge.start("github")) as IssueForge;
    try {
      const tracker = filled(forge, issues);
      const samples = [];
      for (let run = 0; run < runs; run++) samples.push(await measureOnce(forge, tracker));
      const medians = Object.keys(labels).map((key) => [key, medianOf(samples.map((each) => each[key]))]);
      results.push({ issues, ...Object.fromEntries(medians) });
    } finally {
      await forge.close();
    }
  }
  return results;
}

/** Each text has 80 words out of 2,000. */
function filled(forge: IssueForge, issues: number) {
  const random = new Random(1);
  const words = Array.from({ length: 2000 }, () => random.bytes(3).toString("base64url"));
  const text = () => Array.from({ length: 80 }, () => random.pick(words)).join(" ");
  const { tracker } = forge.create("acme/web");
  for (let n = 0; n < issues; n++) {
    const issue = tracker.addIssue({ body: text() });
    for (let each = 0; each < commentsEach; each++) tracker.addComment(issue, { body: text() });
  }
  return tracker;
}

async function measureOnce(forge: IssueForge, tracker) {
  const store = tempDir();
  const dir = join(store, new URL(forge.origin).host.replace(":", "_"), "acme/web@metadata.git");
  const sync = async (...flags) => {
    forge.clearLog();
    const args = ["dist/cli/packvault.mjs", "sync", `${forge.origin}/acme`, "--store", store, ...flags];
    const env = { PACKVAULT_TOKEN: forge.reader, PACKVAULT_METADATA: "true" };
    const { sample } = await measure([process.execPath, ...args], env);
    const bytes = Number(/size-pack: (\d+)/.exec(git(dir, ["count-objects", "-v"]))[1]) * 1024;
    return {
      ...sample,
      bytes,
      requests: forge.apiLog.filter((line) => line.includes("/repos/acme/web")).length,
    };
  };
  const [first, full] = [await sync(), await sync("--full")];
  equal(full.bytes, first.bytes);
  tracker.addComment(tracker.issues.get(1));
  const [comment, quiet] = [await sync(), await sync()];
  git(dir, ["fsck", "--strict"]);
  const files = git(dir, ["ls-tree", "-r", "--name-only", "main", "issues"]).split("\n").length;
  equal(
    files,
    tracker.items.reduce((sum, { comments }) => sum + 1 + comments.length, 0),
  );
  return { first, full, comment: { ...comment, bytes: comment.bytes - full.bytes }, quiet };
}

export function metadataTable(results) {
  const rows = results.flatMap((result) =>
    Object.entries(labels).map(([key, label]) => {
      const { seconds, cpuSeconds, peakBytes, requests, bytes } = result[key];
      const stored = key === "first" || key === "comment" ? size(bytes) : "";
      const ratio = (peakBytes / results[0][key].peakBytes).toFixed(2);
      return [
        `${whole(result.issues)} issues: ${label}`,
        time(seconds),
        time(cpuSeconds),
        whole(requests),
        stored,
        size(peakBytes),
        ratio,
      ];
    }),
  );
  const header = [
    "",
    "Wall",
    "CPU",
    "API requests",
    "Added to the store",
    "Peak memory",
    `Against ${whole(sizes[0])}`,
  ];
  return table(`Issues with ${commentsEach} comments each`, header, ...rows);
}
