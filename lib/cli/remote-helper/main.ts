#!/usr/bin/env node
/** The entry point of `git-remote-packvault`, which git starts for a URL that begins with `packvault::`. */
import { constants } from "node:os";
import { toPackvaultError } from "../../base/errors.ts";
import { allowJitTuning } from "../../base/jit.ts";
import { OutputStream } from "../terminal.ts";
import { runHelper } from "./session.ts";

/** How long an interrupted fetch may take to remove its temporary files. */
const cleanupMs = 10_000;

allowJitTuning();
// Hide process warnings. The AWS SDK uses one to announce which versions of Node it will support.
process.removeAllListeners("warning");

const terminal = { stdout: new OutputStream(process.stdout), stderr: new OutputStream(process.stderr) };
const interruption = new AbortController();
let signalExitCode: number | undefined;

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
  process.on(signal, () => {
    signalExitCode = 128 + constants.signals[signal];
    interruption.abort();
    // End the wait for git's next command, if there is one.
    process.stdin.destroy(toPackvaultError(interruption.signal.reason));
    setTimeout(() => process.exit(signalExitCode), cleanupMs);
  });
}
process.stdin.on("error", () => {});

// Fail if the helper is left waiting for something that can no longer happen. Node would exit 0, as if it were done.
process.exitCode = 1;

void runHelper(process.argv.slice(2), process.stdin, terminal, interruption.signal).then((exitCode) =>
  process.exit(signalExitCode ?? exitCode),
);
