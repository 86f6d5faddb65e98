/** Runs git on the repository that fetches. Git names that repository to a helper in GIT_DIR. */
import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";

export interface GitOutcome {
  isOk: boolean;
  stdout: string;
  stderr: string;
}

export function startGit(args: string[]): ChildProcessWithoutNullStreams {
  // Ask about the objects that are really there: not their replacements, nor those that a partial clone could fetch.
  const env = { ...process.env, GIT_NO_REPLACE_OBJECTS: "1", GIT_NO_LAZY_FETCH: "1" };
  const child = spawn("git", args, { env });
  // Git may exit before it has read its input. Its exit code says so.
  child.stdin.on("error", () => {});
  return child;
}

/** Runs git to its end, whatever its exit code. */
export function tryGit(args: string[], input = ""): Promise<GitOutcome> {
  const child = startGit(args);
  let [stdout, stderr] = ["", ""];
  child.stdout.setEncoding("utf8").on("data", (text: string) => (stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text: string) => (stderr += text));
  child.stdin.end(input);
  return new Promise((resolve, reject) => {
    child.on("error", (error) => reject(gitFailure(args[0]!, messageOf(error))));
    child.on("close", (code) => resolve({ isOk: code === 0, stdout, stderr }));
  });
}

/** Returns git's standard output, and throws if git fails. */
export async function runGit(args: string[]): Promise<string> {
  const { isOk, stdout, stderr } = await tryGit(args);
  if (!isOk) throw gitFailure(args[0]!, stderr);
  return stdout;
}

export function gitFailure(command: string, said: string): PackvaultError {
  return new PackvaultError("usage", `git ${command} failed in this repository: ${printable(said.trim())}`, {
    remedy: "Check the repository with git fsck.",
  });
}
