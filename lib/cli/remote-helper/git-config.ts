/** Reads and writes the helper's settings in the configuration of the repository that fetches. */
import { tryGit } from "./run-git.ts";

export interface HelperConfig {
  /** `remote.<name>.url`. It is undefined if git was given a URL in place of a remote's name. */
  url?: string;
  /** `remote.<name>.packvaultStore`: where the archive was found before. */
  store?: string;
  /** `packvault.lfs`: whether to copy LFS objects. */
  lfs: boolean;
  /** `packvault.exact`: whether a clone must hold only the objects that its refs reach. */
  exact: boolean;
  /** git-lfs's `lfs.storage`. */
  lfsStorage?: string;
}

export async function readGitConfig(remote: string): Promise<HelperConfig> {
  const pattern = String.raw`^(remote\..*\.(url|packvaultstore)|packvault\.(lfs|exact)|lfs\.storage)$`;
  // Git fails if nothing matches, and then prints nothing.
  const { stdout } = await tryGit(["config", "--null", "--get-regexp", pattern]);
  const values = new Map(stdout.split("\0").map((item) => item.split(/\n(.*)/s, 2) as [string, string]));
  // As in git, a key without a value is true, and an empty value is false.
  const flag = (key: string): boolean | undefined =>
    values.has(key) ? !/^(false|no|off|0|)$/i.test(values.get(key) ?? "true") : undefined;
  return {
    url: values.get(`remote.${remote}.url`),
    store: values.get(`remote.${remote}.packvaultstore`),
    lfs: flag("packvault.lfs") ?? true,
    exact: flag("packvault.exact") ?? false,
    lfsStorage: values.get("lfs.storage"),
  };
}

/** Sets one key of a remote. A failure is harmless here: a later fetch that cannot find the store says so. */
export async function setRemoteConfig(
  remote: string,
  key: "url" | "packvaultStore",
  value: string,
): Promise<void> {
  await tryGit(["config", "--local", `remote.${remote}.${key}`, value]);
}
