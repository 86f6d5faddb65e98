/** Runs stock git with the real git-lfs. */
import { delimiter, join } from "node:path";
import { toolDir } from "../../../infra/local/tools.ts";
import { git } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";

/** Returns a function that runs git with git-lfs installed. Nothing else in a test has that. */
export async function gitWithLfs() {
  const PATH = process.env.PATH + delimiter + join(await toolDir("gitea"), "bin");
  const options = { env: { PATH, GIT_CONFIG_GLOBAL: join(tempDir(), "gitconfig") } };
  git(tempDir(), ["lfs", "install", "--skip-repo"], options);
  return (dir: string, ...args: string[]) => git(dir, args, options);
}
