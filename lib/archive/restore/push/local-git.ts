/** Runs the installed git in a scratch repository, cut off from the user's configuration. It never uses the network. */
import { spawn } from "node:child_process";
import { devNull } from "node:os";
import { pipeline, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { PackvaultError, systemCode } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import { throwIfAborted } from "../../../remote/retry.ts";

/** Standard input: lines of text, or bytes. */
type Input = readonly string[] | AsyncIterable<Uint8Array> | Buffer;

const maxStderrLength = 2000;

/** Thrown when git ends with a status other than 0. */
export class GitFailure extends PackvaultError {
  constructor(
    command: string,
    readonly status: number | null,
    stderr: string,
  ) {
    const isFull = /No space left|quota exceeded/i.test(stderr);
    super(isFull ? "disk-full" : "internal", `git ${command} failed: ${printable(stderr.trim())}`, {
      remedy: isFull ? "Free some space. Scratch files go to TMPDIR." : undefined,
    });
  }
}

export class LocalGit {
  private readonly env: NodeJS.ProcessEnv;

  constructor(
    readonly gitDir: string,
    env: NodeJS.ProcessEnv | undefined,
    private readonly signal: AbortSignal,
  ) {
    const inherited = Object.entries({ ...process.env, ...env }).filter(
      ([name]) => !name.startsWith("GIT_") || name === "GIT_EXEC_PATH",
    );
    this.env = {
      ...Object.fromEntries(inherited),
      GIT_CONFIG_GLOBAL: devNull,
      GIT_CONFIG_NOSYSTEM: "1",
      LC_ALL: "C",
    };
  }

  /** Returns the lines of a command's output. */
  async lines(args: readonly string[], input: Input = []): Promise<string[]> {
    return (await buffer(this.output(args, input))).toString("latin1").split("\n").filter(Boolean);
  }

  /** Yields a command's output, and then throws if it failed. Leaving the loop early ends the command. */
  async *output(args: readonly string[], input: Input = []): AsyncGenerator<Buffer> {
    throwIfAborted(this.signal);
    const git = spawn("git", [`--git-dir=${this.gitDir}`, ...args], { env: this.env, signal: this.signal });
    let [startError, inputError]: unknown[] = [];
    git.on("error", (error) => (startError = error));
    const ended = new Promise<number | null>((resolve) => git.on("close", resolve));
    let stderr = "";
    git.stderr.setEncoding("utf8").on("data", (text: string) => {
      stderr = (stderr + text).slice(-maxStderrLength);
    });
    const bytes = Array.isArray(input) ? input.map((line) => `${line}\n`).join("") : input;
    pipeline(Readable.from(bytes), git.stdin, (error) => {
      // Other errors mean that git stopped reading, and then its own message says why.
      if (error instanceof PackvaultError) inputError = error;
    });
    try {
      yield* git.stdout;
      const status = await ended;
      throwIfAborted(this.signal);
      if (systemCode(startError) === "ENOENT") {
        throw new PackvaultError("usage", "pushing needs git, and there is none on the PATH", {
          remedy: "Install git, or restore to a directory and push from elsewhere.",
        });
      }
      if (status !== 0) throw inputError ?? startError ?? new GitFailure(args[0]!, status, stderr);
    } finally {
      if (git.pid !== undefined) git.kill();
      await ended;
    }
  }
}
