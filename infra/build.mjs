/**
 * Builds the functions, the CLI and the library into dist: node infra/build.mjs [<target>...]
 * It is safe to run beside another build, or beside a program that an earlier build made.
 */
import { execFileSync } from "node:child_process";
import { readdirSync, rmSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { bundle, root } from "./bundle.mjs";
import { fewChunks } from "./few-chunks.mjs";

// The targets on the command line. When another script imports this one, the arguments are that script's.
const named = process.argv[1] === import.meta.filename ? process.argv.slice(2) : [];
const isPackaging = process.env.npm_lifecycle_event === "prepare";

// Minify, but keep names as written and lines short, so that a stack trace reads without a source map.
const compact = { minifyWhitespace: true, minifySyntax: true, lineLimit: 200 };

// Split into chunks, so that the AWS SDK and the YAML parser are loaded only by a run that needs them.
const split = { ...compact, splitting: true, plugins: [fewChunks] };

const functions = ["archive", "maintain", "schedule", "webhook"].map((name) => [
  name,
  { entryPoints: { index: `functions/${name}.ts` }, outdir: `dist/functions/${name}`, ...compact },
]);

const programs = { packvault: "lib/cli/main.ts", "git-remote-packvault": "lib/cli/remote-helper/main.ts" };

const targets = new Map([
  ...functions,
  ["cli", { entryPoints: programs, outdir: "dist/cli", ...split }],
  ["lib", { entryPoints: ["lib/index.ts"], outdir: "dist/lib", ...split }],
]);

async function build(name) {
  const options = targets.get(name);
  if (!options) throw new Error(`there is no such target: choose from ${[...targets.keys()].join(", ")}`);
  const { outputFiles } = await bundle(options);
  removeOldChunks(join(root, options.outdir), new Set(outputFiles.map(({ path }) => path)));
}

/**
 * Deletes the files of earlier builds, whose chunks have other names. Unless npm is packaging, each stays for an
 * hour, because a program that is still running may yet load it.
 */
function removeOldChunks(dir, fresh) {
  const keptMs = isPackaging ? 0 : 60 * 60_000;
  for (const path of readdirSync(dir).map((file) => join(dir, file))) {
    const ageMs = Date.now() - statSync(path, { throwIfNoEntry: false })?.mtimeMs;
    if (!fresh.has(path) && ageMs >= keptMs) rmSync(path, { force: true });
  }
}

function declareTypes() {
  const outDir = join(root, "dist/types");
  rmSync(outDir, { recursive: true, force: true });
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
  execFileSync(process.execPath, [tsc, "-p", join(root, "infra/tsconfig.types.json")], { stdio: "inherit" });
}

const names = named.length > 0 ? named : [...targets.keys()];
const outcomes = await Promise.allSettled(names.map(build));
const failures = outcomes.flatMap(({ reason }, index) =>
  // esbuild has printed its own errors.
  reason ? [`cannot build ${names[index]}${reason.errors ? "" : `: ${reason.message}`}`] : [],
);
if (failures.length > 0) {
  console.error(failures.join("\n"));
  process.exit(1);
}
// Write type declarations only for a package or a full `npm run build`. They take longer than all the rest.
if (isPackaging || (process.env.npm_lifecycle_event === "build" && named.length === 0)) declareTypes();
