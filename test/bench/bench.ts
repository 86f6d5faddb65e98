/** The benchmark's command line, `npm run bench`. It runs the chosen suites and prints their report. */
import { writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename, resolve } from "node:path";
import { parseArgs } from "node:util";
import { isolateEnvironment } from "../support/environment.ts";
import { git } from "../support/git.ts";
import { GitServer } from "../support/git-server.ts";
import { removeTempDirs } from "../support/temp.ts";
import { chartOf } from "./chart.ts";
import { gixVersion, raceCommands } from "./commands.ts";
import { modelFleet } from "./fleet/model.ts";
import { coldStarts, raceFunctions } from "./functions.ts";
import { alternate } from "./measure.ts";
import { measureMetadata } from "./metadata.ts";
import { measurePushPath } from "./push-path.ts";
import { raceHelper } from "./remote-helper.ts";
import { reportOf } from "./report.ts";
import { cacheDir, copyOf, generatedHistory, generatedLargeFiles, generatedProject } from "./repositories.ts";
import { measureStorage } from "./storage.ts";
import { raceSync } from "./sync.ts";

const usage = `Usage: npm run bench -- [options] [[<name>=]<repository>...]

Measures the branches and tags of local repositories, or with none, a generated history.

  --mirror [<name>=]<repository>  a repository with every ref
  --suite <name>,...              commands (the default), sync, storage, push, helper, functions, fleet,
                                  metadata, scale, large, or all
  --runs <n>                      runs of each contender (default: 3)
  --json <file>                   also save the figures
  --chart <file>                  also draw the commands suite, as SVG

The commands suite includes gitoxide if gix is on the PATH. The storage and push suites take the last
repository. The push, helper, functions and fleet suites install MinIO. The large suite needs 15 GB of disk.
Prepared repositories stay in ${cacheDir}.`;

const allSuites = [
  "commands",
  "sync",
  "storage",
  "push",
  "helper",
  "functions",
  "fleet",
  "metadata",
  "scale",
  "large",
];
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    mirror: { type: "string", multiple: true, default: [] },
    suite: { type: "string", default: "commands" },
    runs: { type: "string", default: "3" },
    json: { type: "string" },
    chart: { type: "string" },
    help: { type: "boolean", short: "h" },
  },
});
const suites = flags.suite === "all" ? allSuites : flags.suite.split(",");
const runs = Number(flags.runs);
if (flags.help || !(runs >= 1) || suites.some((suite) => !allSuites.includes(suite))) {
  console.error(usage);
  process.exit(flags.help ? 0 : 2);
}

/** Resolves a path from the user's own directory, since npm runs scripts from the project's root. */
const fromUser = (path) => resolve(process.env.INIT_CWD ?? ".", path);

async function chosenRepositories() {
  const chosen = [];
  for (const given of [...flags.mirror, ...positionals]) {
    const [, name, path] = /^(?:([^=]+)=)?(.*)$/.exec(given);
    chosen.push(
      await copyOf(name ?? basename(fromUser(path), ".git"), fromUser(path), flags.mirror.includes(given)),
    );
  }
  return chosen.length > 0 ? chosen : [await generatedHistory(80_000)];
}

isolateEnvironment();
process.once("exit", removeTempDirs);
const results = {
  machine: [
    `${availableParallelism()} CPUs (${cpus()[0].model})`,
    `Node ${process.versions.node}`,
    git(".", ["version"]),
    gixVersion() ?? "no gix",
  ].join(", "),
  runs,
};
const server = await GitServer.start();
const race = (repository, only?, times = runs) => {
  console.error(`measuring ${repository.name} (${repository.objects} objects)`);
  return raceCommands(server, repository, times, only);
};
try {
  if (suites.includes("commands")) {
    results.commands = [];
    for (const repository of await chosenRepositories()) results.commands.push(await race(repository));
  }
  if (suites.includes("sync")) {
    console.error("measuring sync");
    results.sync = await raceSync(server, runs);
  }
  if (suites.includes("storage")) {
    console.error("measuring the storage");
    results.storage = await measureStorage(server, (await chosenRepositories()).at(-1));
  }
  if (suites.includes("push")) {
    console.error("measuring the push path");
    results.pushPath = await measurePushPath(server, (await chosenRepositories()).at(-1), runs);
  }
  if (suites.includes("helper")) {
    console.error("measuring the remote helper");
    results.helper = [];
    for (const repository of await chosenRepositories())
      results.helper.push(await raceHelper(repository, runs));
  }
  if (suites.includes("functions")) {
    console.error("measuring the functions");
    results.functions = await raceFunctions(server, await chosenRepositories(), runs);
    results.coldStarts = await coldStarts(runs);
  }
  if (suites.includes("fleet")) {
    console.error("measuring the fleet's jobs");
    results.fleet = await modelFleet(await generatedProject(), runs);
  }
  if (suites.includes("metadata")) {
    console.error("measuring issues and releases");
    results.metadata = await measureMetadata(runs);
  }
  if (suites.includes("scale")) {
    const sizes = [await generatedHistory(400_000), await generatedHistory(4_000_000)];
    // The two sizes take turns, because what is reported is their ratio.
    const once = (repository) => async () => (await race(repository, ["archive"], 1)).archive;
    const figures = await alternate(runs, { 0: once(sizes[0]), 1: once(sizes[1]) });
    results.scale = sizes.map((repository, nth) => ({ ...repository, archive: figures[nth] }));
  }
  if (suites.includes("large"))
    results.large = await race(await generatedLargeFiles(), ["archive", "restore"]);
} finally {
  await server.close();
  console.log(reportOf(results));
}
if (flags.json) writeFileSync(fromUser(flags.json), JSON.stringify(results, null, 2));
if (flags.chart && results.commands) writeFileSync(fromUser(flags.chart), chartOf(results.commands));
