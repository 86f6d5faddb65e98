/** Measures what one push costs the built archive function: bytes stored again, round trips in a row, and memory. */
import { equal } from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { startMinio } from "../../infra/local/minio.ts";
import { TestRepository } from "../support/git.ts";
import type { GitServer } from "../support/git-server.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";
import { alternate, measure } from "./measure.ts";
import { countsOf, type Exchange, startProxy } from "./proxy.ts";
import { pushOneCommit, scratchCopy } from "./repositories.ts";
import { size, table, whole } from "./table.ts";

/** The delay of each request while round trips are counted. It is long, so that requests sent together overlap. */
const roundTripMs = 150;
const branchBytes = 20e6;

/** Starts MinIO behind a proxy. `archive` runs the function in a new process, and returns what it asked of the store. */
export async function startRig(server: GitServer) {
  const minio = await startMinio(tempDir());
  const bucket = await minio.createBucket("push-path");
  const exchanges: Exchange[] = [];
  let delay = 0;
  const proxy = await startProxy(minio.endpoint, (exchange) => (exchanges.push(exchange), sleep(delay)));
  const env = {
    ...minio.env,
    ...server.env,
    AWS_ENDPOINT_URL: proxy.endpoint,
    AWS_LAMBDA_FUNCTION_MEMORY_SIZE: "1769",
    NODE_EXTRA_CA_CERTS: undefined,
    PACKVAULT_STORE: bucket,
  };
  let sources = 0;
  return {
    env,
    exchanges,
    serve: (dir: string) => server.serve(dir, `push-path/${++sources}.git`),
    async archive(repository: string, delayMs = 0) {
      delay = delayMs;
      server.clearLog();
      const args = [
        "test/bench/invoke.mjs",
        "dist/functions/archive/index.mjs",
        JSON.stringify({ repository }),
      ];
      const { sample, stdout } = await measure([process.execPath, ...args], { ...env, TMPDIR: tempDir() });
      equal(JSON.parse(stdout.trim().split("\n").at(-1)).status, "archived");
      return { sample, exchanges: exchanges.splice(0), sourceBytes: server.bytesMoved };
    },
    async stop() {
      proxy.close();
      await minio.stop();
    },
  };
}
type Rig = Awaited<ReturnType<typeof startRig>>;

/** Returns the length of the longest chain of requests, each begun after the last had ended, up to each request. */
export function chainLengths(exchanges: Exchange[]) {
  const lengths: number[] = [];
  for (const { startMs } of exchanges)
    lengths.push(1 + Math.max(0, ...lengths.filter((_, nth) => exchanges[nth].endMs <= startMs)));
  return lengths;
}

const isPut = ({ method, url }: Exchange, key: RegExp) => method === "PUT" && key.test(url);

/** A source in which each of `refs` pull requests has a commit of its own. They sort after the branch `refs/heads/a`. */
export function withManyRefs(refs: number) {
  const source = new TestRepository();
  const root = source.commit();
  const commits = Array.from({ length: refs - 1 }, () => ({
    ref: "refs/heads/x",
    parents: [root],
    files: {},
  }));
  const lines = source
    .commitAll(commits)
    .map((id, n) => `${id} refs/${n % 10 ? `pull/${n}/head` : `heads/topic-${n}`}\n`);
  source.git("update-ref", "-d", "refs/heads/x");
  writeFileSync(join(source.dir, "packed-refs"), lines.join(""));
  source.git("pack-refs", "--all");
  return source;
}

async function mergeOldBranch(rig: Rig) {
  const source = withManyRefs(2000);
  const main = source.git("rev-parse", "main");
  const files = { "large.bin": new Random(1).bytes(branchBytes) };
  const branch = source.commit({ ref: "refs/heads/a", parents: [main], files });
  const url = rig.serve(source.dir);
  await rig.archive(url);
  source.commit({ parents: [main, branch], files });
  const { exchanges, sourceBytes } = await rig.archive(url);
  const packs = exchanges.filter((exchange) => isPut(exchange, /\.pack\b/));
  return { packBytes: countsOf(packs).writtenBytes, sourceBytes };
}

async function roundTrips(rig: Rig, repository, runs: number) {
  const dir = scratchCopy(repository.dir);
  const url = rig.serve(dir);
  await rig.archive(url);
  const push = async () => {
    pushOneCommit(dir);
    const { exchanges } = await rig.archive(url, roundTripMs);
    const lengths = chainLengths(exchanges);
    const commitAt = lengths[exchanges.findIndex((exchange) => isPut(exchange, /\/log\/\d+\.json/))];
    return { commitAt, inARow: Math.max(...lengths), requests: exchanges.length };
  };
  return { name: repository.name, first: await push(), ...(await alternate(runs, { later: push })) };
}

async function pushAmongManyRefs(rig: Rig, runs: number) {
  const source = withManyRefs(100_000);
  const url = rig.serve(source.dir);
  await rig.archive(url);
  const push = async () => {
    const tree = source.git("rev-parse", "main^{tree}");
    source.git("update-ref", "refs/heads/main", source.git("commit-tree", "-p", "main", "-m", "More", tree));
    const { sample, exchanges } = await rig.archive(url);
    return { peakBytes: sample.peakBytes, readBytes: countsOf(exchanges).readBytes };
  };
  return (await alternate(runs, { push })).push;
}

export async function measurePushPath(server: GitServer, repository, runs: number) {
  const rig = await startRig(server);
  try {
    const trips = await roundTrips(rig, repository, runs);
    return { merge: await mergeOldBranch(rig), trips, manyRefs: await pushAmongManyRefs(rig, runs) };
  } finally {
    await rig.stop();
  }
}

export function pushPathTables({ merge, trips, manyRefs }: Awaited<ReturnType<typeof measurePushPath>>) {
  const tripRow = (name, { commitAt, inARow, requests }) => [
    name,
    ...[commitAt, inARow, requests].map(whole),
  ];
  return [
    table(
      `Merging an archived branch of ${size(branchBytes)}, among 2,000 refs:`,
      ["", "Measured", "Target"],
      ["Pack stored", `${whole(merge.packBytes)} bytes`, "the merge alone"],
      ["Exchanged with the source", size(merge.sourceBytes), ""],
    ),
    table(
      "One new commit, in round trips to the store:",
      ["", "Commit point", "In a row", "Requests"],
      tripRow(`${trips.name}, first push`, trips.first),
      tripRow(`${trips.name}, later pushes`, trips.later),
      tripRow("Target", { commitAt: 6, inARow: 12, requests: 22 }),
    ),
    table(
      "One new commit, among 100,000 refs:",
      ["", "Measured", "Target"],
      ["Read from the store", size(manyRefs.readBytes), size(10e6)],
      ["Peak memory", size(manyRefs.peakBytes), size(200e6)],
    ),
  ];
}
