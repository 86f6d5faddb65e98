/** Runs stock git with the built remote helper, on an archive of a test's own. */
import { readdirSync, symlinkSync } from "node:fs";
import { delimiter, join } from "node:path";
import { ArchiveSetup } from "../../archive/support/archive-setup.ts";
import { git } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { root, startProgram } from "./run.ts";

/** A user with a working directory, who has only a symbolic link to the helper on the PATH. */
export class GitUser {
  readonly cwd = tempDir();
  readonly env: Record<string, string>;

  constructor(env: Record<string, string> = {}) {
    const bin = tempDir();
    symlinkSync(join(root, "dist/cli/git-remote-packvault.mjs"), join(bin, "git-remote-packvault"));
    // Node takes a while to load extra certificates, and no test here needs them.
    this.env = {
      LC_ALL: "C",
      GIT_PROGRESS_DELAY: "0",
      // A recent git repacks in the background after a fetch, which would race with a test's fsck.
      GIT_CONFIG_PARAMETERS: "'maintenance.auto=false'",
      NODE_EXTRA_CA_CERTS: "",
      ...env,
      PATH: bin + delimiter + (env.PATH ?? process.env.PATH),
    };
  }

  path(...names: string[]) {
    return join(this.cwd, ...names);
  }

  /** Runs git in `dir`, which is relative to the working directory. */
  run(dir: string, args: string[], env = {}) {
    return startProgram("git", args, { cwd: this.path(dir), env: { ...this.env, ...env } }).ended;
  }

  /** Like `run`, for a command that must succeed. */
  async ok(dir: string, args: string[], env = {}) {
    const outcome = await this.run(dir, args, env);
    if (outcome.code !== 0)
      throw new Error(`git ${args.join(" ")} exited ${outcome.code}:\n${outcome.stderr}`);
    return outcome;
  }

  /** Returns standard error of a command that must fail. */
  async fails(dir: string, args: string[], env = {}) {
    const { code, stderr } = await this.run(dir, args, env);
    if (code === 0) throw new Error(`git ${args.join(" ")} succeeded:\n${stderr}`);
    return stderr;
  }

  /** Clones into a new directory, and returns its path. */
  async clone(name: string, url: string, ...flags: string[]) {
    await this.ok(".", ["clone", ...flags, url, name]);
    return this.path(name);
  }
}

/** A source, its archive, a user whose PACKVAULT_STORE names the store, and the archive's URL for git. */
export async function startHelperSetup(objectFormat = "sha1", env = {}) {
  const setup = await ArchiveSetup.start({}, objectFormat);
  const user = new GitUser({ PACKVAULT_STORE: setup.store.location, ...env });
  return { setup, source: setup.source, user, url: `packvault::${setup.url}` };
}

/** The id of every object in a repository, reachable or not. */
export function objectsIn(dir: string) {
  return git(dir, ["cat-file", "--batch-all-objects", "--batch-check=%(objectname)"])
    .split("\n")
    .filter(Boolean);
}

export function filesIn(dir: string) {
  return (readdirSync(dir, { recursive: true }) as string[]).sort();
}
