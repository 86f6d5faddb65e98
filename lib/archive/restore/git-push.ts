/** Runs the installed git against a remote: passes it credentials, and turns its failures into errors. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { hasCode, PackvaultError, systemCode } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { decodeRefName, type RefName } from "../../git/ref-name.ts";
import { isLoopback } from "../../remote/http/loopback.ts";
import type { Credentials } from "../../remote/remote.ts";
import { type Repository, typedCredentials } from "../../remote/repository.ts";
import type { PushOptions } from "./push-types.ts";

/** A credential helper that reads the environment, since any user of the machine can read a command line. */
const credentialHelper = `!f() { printf 'username=%s\\npassword=%s\\n' "$PACKVAULT_PUSH_USERNAME" "$PACKVAULT_PUSH_PASSWORD"; }; f`;

const pushCommand = ["push", "--no-verify", "--no-follow-tags"];

/** Pushes `refspec`. The push is never forced, so it cannot destroy what the remote holds. */
export async function gitPush(
  gitDir: string,
  remote: Repository,
  refspec: string,
  options: PushOptions,
): Promise<void> {
  await runWithCredentials(gitDir, remote, [...pushCommand, "--quiet", "--", remote.url, refspec], options);
}

/**
 * Returns the refs of `gitDir` that the remote holds at the same ids. It uses a dry run of a push, which asks the
 * service that took the push. A listing might come from a mirror that lags, or leave out hidden refs.
 */
export async function refsOnRemote(
  gitDir: string,
  remote: Repository,
  options: PushOptions,
): Promise<Set<RefName>> {
  const command = [...pushCommand, "--dry-run", "--porcelain", "--", remote.url, "refs/*:refs/*"];
  const lines = decodeRefName(await runWithCredentials(gitDir, remote, command, options)).split("\n");
  return new Set(lines.flatMap((line) => /^=\t[^:]*:([^\t]*)\t/.exec(line)?.[1] ?? []));
}

/** Fails unless the remote is a repository that can be reached. */
export async function assertRemoteExists(
  gitDir: string,
  remote: Repository,
  options: PushOptions,
): Promise<void> {
  await runWithCredentials(gitDir, remote, ["ls-remote", "--", remote.url, "HEAD"], options);
}

/** Runs a git command with the remote's credentials, and returns its output. */
async function runWithCredentials(
  gitDir: string,
  remote: Repository,
  command: string[],
  options: PushOptions,
): Promise<Buffer> {
  const url = remote.transport === "http" ? new URL(remote.url) : undefined;
  const maySend = url && (url.protocol === "https:" || isLoopback(url));
  const run = async (rejected: boolean): Promise<Buffer> => {
    const credentials = maySend
      ? (typedCredentials(remote) ?? (await options.credentials?.(url, rejected)))
      : undefined;
    return runGit(gitDir, remote, command, credentials, options);
  };
  // Try once more after a refusal: the token may have expired, or the server may want it in another form.
  return run(false).catch((error: unknown) =>
    hasCode(error, "auth") && maySend && options.credentials ? run(true) : Promise.reject(error),
  );
}

/** Returns the flags that make git take the remote's credentials from the environment. */
function authenticationFlags(remote: Repository, { isBearer }: Credentials): string[] {
  const { origin } = new URL(remote.url);
  // The empty value drops the user's own helpers, which would store the token.
  const noHelper = ["-c", `credential.${origin}.helper=`];
  if (!isBearer) return [...noHelper, "-c", `credential.${origin}.helper=${credentialHelper}`];
  // Turn redirects off, since git would send the header to wherever one leads.
  const header = `--config-env=http.${origin}.extraHeader=PACKVAULT_PUSH_HEADER`;
  return [...noHelper, header, "-c", "http.followRedirects=false"];
}

async function runGit(
  gitDir: string,
  remote: Repository,
  command: string[],
  credentials: Credentials | undefined,
  options: PushOptions,
): Promise<Buffer> {
  const env = {
    PATH: process.env.PATH,
    ...(options.env ?? process.env),
    GIT_TERMINAL_PROMPT: "0",
    PACKVAULT_PUSH_USERNAME: credentials?.username,
    PACKVAULT_PUSH_PASSWORD: credentials?.password,
    PACKVAULT_PUSH_HEADER: credentials && `Authorization: Bearer ${credentials.password}`,
  };
  const args = [
    ...(credentials ? authenticationFlags(remote, credentials) : []),
    `--git-dir=${gitDir}`,
    ...command,
  ];
  const git = spawn("git", args, { env, signal: options.signal, stdio: ["ignore", "pipe", "pipe"] });
  const output: Buffer[] = [];
  git.stdout.on("data", (chunk: Buffer) => output.push(chunk));
  let stderr = "";
  git.stderr.setEncoding("utf8").on("data", (text: string) => (stderr += stderr.length < 10_000 ? text : ""));
  const [code] = await once(git, "close").catch((error: unknown) => {
    if (systemCode(error) !== "ENOENT") throw error;
    throw new PackvaultError("usage", "pushing needs git, and there is none on the PATH", {
      remedy: "Install git, or restore to a directory and push from elsewhere.",
    });
  });
  const stdout = Buffer.concat(output);
  // A dry run exits 1 when it marks a ref as rejected, but its list of refs is still complete.
  if (code === 0 || (command.includes("--dry-run") && stdout.includes("\n!\t"))) return stdout;
  const message = stderr
    .split("\n")
    .filter((line) => line.trim() && !line.startsWith("hint:"))
    .map((line) => line.trim())
    .join("; ");
  const shown = credentials?.password ? message.replaceAll(credentials.password, "***") : message;
  const isAuth = /Authentication failed|could not read Username|error: 40[13]/.test(stderr);
  throw new PackvaultError(
    isAuth ? "auth" : "server",
    `git ${command[0]} to ${printable(remote.url)} failed: ${printable(shown)}`,
    {
      remedy: "Push to an empty repository, with credentials that may write to it. Running it again resumes.",
    },
  );
}
