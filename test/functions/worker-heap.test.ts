import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { tempDir } from "../support/temp.ts";

// The limits that V8 gave a new worker's heap and the main thread's.
const measure = `
  const limit = "require('node:v8').getHeapStatistics().heap_size_limit";
  const ask = "require('node:worker_threads').parentPort.postMessage(" + limit + ")";
  const options = { eval: true, execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: 8 } };
  new (require("node:worker_threads").Worker)(ask, options)
    .on("message", (worker) => console.log(JSON.stringify({ worker, main: eval(limit) })));`;

function limitsOf(script: string, ...flags: string[]) {
  return JSON.parse(
    `${execFileSync(process.execPath, ["--max-old-space-size=1593", ...flags, "-e", script])}`,
  );
}

test.each(["archive", "maintain"])("Lambda's flags do not enlarge the %s function's workers", (name) => {
  const outfile = join(tempDir(), "index.cjs");
  buildSync({
    entryPoints: [`functions/${name}.ts`],
    ...{ bundle: true, platform: "node", outfile, external: ["@aws-sdk/*"], logLevel: "error" },
    alias: { "packvault:worker": "node:os" },
  });
  const lambda = "--max-semi-space-size=88";
  const [plain, flagged] = [limitsOf(measure), limitsOf(measure, lambda)];
  expect(flagged.worker).toBeGreaterThan(plain.worker);
  expect(limitsOf(`require(${JSON.stringify(outfile)}); ${measure}`, lambda)).toEqual({
    worker: plain.worker,
    main: flagged.main,
  });
});
