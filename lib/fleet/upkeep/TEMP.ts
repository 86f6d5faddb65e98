import { PackvaultError } from "../../base/errors.ts";
import type { Store } from "../../store/store.ts";

export function openReplica(_settings: unknown): Promise<Store | undefined> {
  return Promise.reject(new PackvaultError("usage", "this build cannot copy to a replica"));
}
export function copyArchive(
  _key: string,
  _options: unknown,
): Promise<{ status: "copied" | "unchanged" | "partial" }> {
  return Promise.reject(new PackvaultError("usage", "this build cannot copy to a replica"));
}
