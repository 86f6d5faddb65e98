/** Finds the archive and snapshot that a `packvault::` URL names, and records where, for later fetches. */
import { existsSync } from "node:fs";
import { isAbsolute, resolve } from "node:path";
import { type ArchiveName, isGivenByKey, isMetadataName } from "../../archive/log/location.ts";
import { metadataNameOf } from "../../archive/log/metadata-name.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { unquote } from "../../fleet/config/fields.ts";
import { loadSettings } from "../../fleet/config/settings.ts";
import { setUpNetwork } from "../../fleet/credentials/network.ts";
import { openStore } from "../../store/open.ts";
import { locate } from "../setup.ts";
import { type HelperConfig, setRemoteConfig } from "./git-config.ts";

export interface ResolvedAddress {
  name: ArchiveName;
  options: CommonOptions & { at?: number | Date };
  /** The address without credentials or a relative path. */
  lastingAddress: string;
}

/**
 * Finds the store as the CLI does. But a relative path meant the directory in which the user cloned, and git fetches
 * inside the clone. So the store that was recorded then comes before a relative or default one.
 */
export async function resolveAddress(
  address: string,
  { store: recorded }: HelperConfig,
): Promise<ResolvedAddress> {
  const { target, fragment } = splitAddress(address);
  const at = fragment === "" ? undefined : await parseFragment(fragment.slice(1));
  const env = { ...process.env };
  const config = unquote(env.PACKVAULT_CONFIG);
  if (config && isRelative(config)) env.PACKVAULT_CONFIG = recorded ? undefined : fromUser(config);
  await setUpNetwork();
  const { store: given, limits, maxScratchBytes } = await loadSettings({ env });
  const root = await openStore(isRelative(given) ? (recorded ?? fromUser(given)) : given);
  const { name, store } = await locate(target, root);

  let lasting = target;
  if (isGivenByKey(name)) lasting = `${store.location}/${name.key}`;
  else if (isMetadataName(name)) lasting = metadataNameOf(name.metadataOf.url);
  else if (typeof name === "object") lasting = name.url;
  if (isAbsolute(store.location) && !existsSync(store.location)) {
    throw new PackvaultError("not-found", `there is no store at ${printable(store.location)}`, {
      remedy: "Set PACKVAULT_STORE to the store's full path or S3 URL, or give the archive's own location.",
    });
  }
  return { name, options: { store, limits, maxScratchBytes, at }, lastingAddress: lasting + fragment };
}

/** Records the store and the lasting address in the remote's configuration, if git named a remote. */
export async function recordAddress(
  remote: string,
  address: string,
  config: HelperConfig,
  { name, options, lastingAddress }: ResolvedAddress,
): Promise<void> {
  if (config.url === undefined) return;
  if (config.url === `packvault::${address}` && needsRewriting(address) && lastingAddress !== address)
    await setRemoteConfig(remote, "url", `packvault::${lastingAddress}`);
  const isLocation = isGivenByKey(name);
  if (!isLocation && config.store === undefined)
    await setRemoteConfig(remote, "packvaultStore", options.store.location);
}

/** Whether an address is a relative path, or holds credentials, which git would print with every fetch. */
function needsRewriting(address: string): boolean {
  return !isAbsolute(address) && (!/^[\w+]+:\/\//.test(address) || /^[\w+]+:\/\/[^/]*@/.test(address));
}

/** Splits off the `#` and what follows it. A `#` before an `@` is part of a password, which must not be quoted. */
function splitAddress(address: string): { target: string; fragment: string } {
  const start = existsSync(address) ? -1 : address.search(/##?(?:@\d+|[^#@]*)$/);
  return start < 0
    ? { target: address, fragment: "" }
    : { target: address.slice(0, start), fragment: address.slice(start) };
}

async function parseFragment(text: string): Promise<number | Date> {
  const { snapshotOrTime } = await import("../arguments.ts");
  try {
    return snapshotOrTime(text);
  } catch (error) {
    throw new PackvaultError("usage", `what follows # is not a snapshot's number, and ${messageOf(error)}`);
  }
}

/** Whether a store's or a file's location depends on the working directory. `openStore` judges all other forms. */
function isRelative(location: string): boolean {
  return !isAbsolute(location) && !/^\s*($|~(\/|$)|["']|[^/\\:]{2,}:|s3\/\/)/i.test(location);
}

/** Resolves a path from the directory in which the user ran git. Git itself moves to the top of the work tree. */
function fromUser(path: string): string {
  return resolve(process.env.GIT_PREFIX ?? "", path.trim());
}
