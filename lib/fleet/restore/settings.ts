/** Gives a restored repository its settings, and says which of them it does not have. */
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import type { Profile } from "../../archive/log/format.ts";
import { type RepositorySettings, settingNames, visibilities } from "../../archive/log/profile.ts";
import { toPackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { SettingChange } from "../messages/restore.ts";
import { type Host, type Hosted, pathOf } from "./host.ts";

/**
 * Which settings of a repository that exists may change:
 * - `all`, except that it is never made more visible;
 * - `unset`: only what a restore that was cut short has yet to set;
 * - `none`.
 */
export type Reach = "all" | "unset" | "none";

/** A forge may still be reading a push, and until then ignores a default branch that it has not seen. */
const settleDelaysMs = [200, 1000, 3000];

export function settingsOf({
  visibility,
  description,
  topics,
  defaultBranch,
  archived,
}: Profile): RepositorySettings {
  return { visibility, description, topics, defaultBranch, archived };
}

/** Whether more people can see `a` than `b`. An unknown visibility is neither more nor less. */
export function isMoreVisible(
  { visibility: a }: RepositorySettings,
  { visibility: b }: RepositorySettings,
): boolean {
  return a !== undefined && b !== undefined && visibilities.indexOf(a) < visibilities.indexOf(b);
}

/** Returns each setting in which `hosted` differs from `wanted`, and whether a restore would change it. */
export function planSettings(
  hosted: RepositorySettings,
  wanted: RepositorySettings,
  reach: Reach,
): SettingChange[] {
  return settingNames.flatMap((name): SettingChange[] => {
    const [old, value] = [hosted[name], wanted[name]];
    if (value === undefined || old === undefined || isDeepStrictEqual(old, value)) return [];
    const isUnset = name === "defaultBranch" || old === "" || old === false || isDeepStrictEqual(old, []);
    const mayChange =
      name === "visibility"
        ? reach === "all" && isMoreVisible(hosted, wanted)
        : reach === "all" || (reach === "unset" && isUnset);
    return [{ name, old, new: value, status: mayChange ? "set" : "kept" }];
  });
}

/** Makes the planned changes, and returns the plan with what the forge then shows. */
export async function applySettings(
  host: Host,
  hosted: Hosted,
  plan: SettingChange[],
  signal?: AbortSignal,
): Promise<SettingChange[]> {
  const failures = new Map<string, string>();
  const isMissing = (now: Hosted | undefined, change: SettingChange): boolean =>
    change.status === "set" && !isDeepStrictEqual(now?.[change.name], change.new);
  // One request for each, so that a refused setting does not cost the others.
  const set = async (changes: SettingChange[]): Promise<Hosted | undefined> => {
    for (const { name, new: value } of changes) {
      await host.admin.update(host.api, pathOf(hosted.url), { [name]: value }).catch((error: unknown) => {
        signal?.throwIfAborted();
        failures.set(name, toPackvaultError(error).problem);
      });
    }
    return changes.length > 0 ? host.find(hosted.url) : undefined;
  };

  // An archived repository takes no other change, so that flag goes last.
  const changes = plan.filter(({ status }) => status === "set");
  const others = changes.filter(({ name }) => name !== "archived");
  let now = (await set(others)) ?? hosted;
  for (const delayMs of settleDelaysMs) {
    const ignored = others.filter((change) => isMissing(now, change) && !failures.has(change.name));
    if (ignored.length === 0) break;
    await sleep(delayMs, undefined, { signal });
    now = (await set(ignored)) ?? now;
  }
  now = (await set(changes.filter(({ name }) => name === "archived"))) ?? now;
  return plan.map((change) =>
    isMissing(now, change)
      ? {
          ...change,
          status: "refused",
          reason: printable(failures.get(change.name) ?? "the forge did not keep it"),
        }
      : change,
  );
}
