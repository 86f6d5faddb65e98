/**
 * Prepares a command to call the library: loads the settings, opens the store and finds the archive that an
 * argument names. Commands load this file with `import()`, to keep start-up fast.
 */
import { existsSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { entryKey, logPrefix, manifestKey, nameFileKey, packPrefix, statusKey } from "../archive/log/keys.ts";
import {
  archiveKey,
  type ArchiveName,
  isMetadataName,
  type MetadataName,
  parentOfMetadata,
} from "../archive/log/location.ts";
import { withoutMetadataSuffix } from "../archive/log/metadata-name.ts";
import { findArchive } from "../archive/log/names.ts";
import type { CommonOptions } from "../archive/open/options.ts";
import { printable } from "../base/text.ts";
import { type GivenSettings, loadSettings, type Settings } from "../fleet/config/settings.ts";
import type { Access } from "../fleet/credentials/target.ts";
import { parseRepository } from "../remote/repository.ts";
import { openStore } from "../store/open.ts";
import type { Store } from "../store/store.ts";
import type { CommandContext } from "./command.ts";
import { usageError } from "./usage-errors.ts";

export interface CommandSetup {
  settings: Settings;
  /** The options that every library operation takes. */
  options: CommonOptions & Access;
}

/** Returns the settings that the command line gives. */
export function givenSettings({ flags }: CommandContext, sources: string[] = []): GivenSettings {
  return { store: flags.store, config: flags.config, sources: sources.length > 0 ? sources : undefined };
}

/** Returns the options for reaching sources. Unlike the Lambda functions, the CLI may start git and ssh. */
export function accessOf({ progress, signal }: CommandContext): Access {
  return { allowSpawn: true, report: progress.report, signal };
}

/** Loads the settings and opens the store. `sources`, if there are any, replace the configured ones. */
export async function setUp(context: CommandContext, sources?: string[]): Promise<CommandSetup> {
  const settings = await loadSettings(givenSettings(context, sources));
  const { limits, maxScratchBytes } = settings;
  const store = await openStore(settings.store);
  return { settings, options: { ...accessOf(context), store, limits, maxScratchBytes } };
}

/** Returns the replica's location, unless none is set or the command runs on the replica itself. */
export async function otherReplica(settings: Settings, store: Store): Promise<string | undefined> {
  const { isReplica } = await import("../fleet/credentials/replica.ts");
  return (await isReplica(store, settings)) ? undefined : settings.replica.location;
}

/** Runs an operation on the archive that the command's first argument names. */
export async function withArchive<T>(
  context: CommandContext,
  operation: (name: ArchiveName, options: CommandSetup["options"], settings: Settings) => Promise<T>,
): Promise<T> {
  const { settings, options } = await setUp(context);
  const { name, store } = await locate(context.args[0]!, options.store);
  return suggestIfNotFound(name, store, operation(name, { ...options, store }, settings));
}

/** Waits for `operation`. If the repository is not found, adds the names of similar archives to the error. */
export function suggestIfNotFound<T>(name: ArchiveName, store: Store, operation: Promise<T>): Promise<T> {
  return operation.catch(async (error: unknown) => {
    const { withSuggestion } = await import("./similar-archives.ts");
    throw await withSuggestion(error, isMetadataName(name) ? name.metadataOf : name, store);
  });
}

/**
 * Finds the archive that an argument names: by its repository's URL, by `<URL>@metadata`, or by its own directory or
 * S3 URL. For a location outside the configured store, such as a copy, the parent folder is opened as the store.
 */
export async function locate(typed: string, store: Store): Promise<{ name: ArchiveName; store: Store }> {
  const text = withMetadataEnding(typed);
  const isLocation = /^s3:\/\/[^/]+\/[^/]/i.test(text) || isArchiveDirectory(text);
  if (!isLocation) return { name: (await metadataNamed(typed, store)) ?? parseRepository(typed), store };
  const key = keyWithin(store, text);
  if (key) return { name: { key }, store };
  return { name: { key: basename(locationOf(text)) }, store: await openStore(dirname(locationOf(text))) };
}

/** Reads `<URL>@metadata`. If a repository's own name ends that way, and it has an archive, the name stays its own. */
async function metadataNamed(text: string, store: Store): Promise<MetadataName | undefined> {
  const parent = withoutMetadataSuffix(text);
  if (parent === undefined) return undefined;
  const metadataOf = parseRepository(parent);
  if (metadataOf.transport === "local") return undefined;
  return (await store.folders(`${archiveKey(text)}/`)).length > 0 ? undefined : { metadataOf };
}

/** Throws if an argument names a metadata archive, for a command that needs a source. */
export async function refuseMetadataName(text: string, store: Store): Promise<void> {
  if (withoutMetadataSuffix(text) === undefined) return;
  const { name } = await locate(text, store);
  if (!parentOfMetadata(archiveKey(name))) return;
  throw usageError(
    "that names a metadata archive, which has no git remote to fetch from",
    `Run packvault archive --metadata ${isMetadataName(name) ? printable(name.metadataOf.url) : "with the repository's own URL"}.`,
  );
}

/** Completes a location that ends in `@metadata`. */
function withMetadataEnding(text: string): string {
  return text.replace(/@metadata\/*$/, "@metadata.git");
}

/**
 * Whether a directory is an archive. Any one file may be lost, so it looks for several that no git repository has.
 */
function isArchiveDirectory(path: string): boolean {
  const has = (key: string): boolean => existsSync(join(path, key));
  return (
    has(entryKey(1)) ||
    has(nameFileKey) ||
    (has(packPrefix) && !has(".git") && [logPrefix, manifestKey, statusKey].some(has))
  );
}

/** Finds the store and prefix for `restore --all`. `text` is an owner's URL, a prefix, or a directory or S3 URL. */
export async function locateAll(
  text: string | undefined,
  store: Store,
): Promise<{ prefix?: string; store: Store }> {
  if (text === undefined) return { store };
  if (withoutMetadataSuffix(text) !== undefined) {
    const { name, store: holder } = await locate(text, store);
    if (parentOfMetadata(archiveKey(name))) return { prefix: await findArchive(holder, name), store: holder };
  }
  const prefix = keyWithin(store, text);
  if (prefix === undefined && isBucket(text)) return { store: await openStore(text) };
  return { prefix: prefix ?? text, store };
}

/** Returns the key of a directory or S3 URL within the store, or undefined if it lies outside. */
function keyWithin(store: Store, text: string): string | undefined {
  const location = locationOf(text);
  return `${location}/`.startsWith(`${store.location}/`)
    ? location.slice(store.location.length + 1)
    : undefined;
}

function locationOf(text: string): string {
  if (isBucket(text)) return text.replace(/\/+$/, "");
  return existsSync(text) ? resolve(text) : text;
}

function isBucket(text: string): boolean {
  return /^s3:\/\//i.test(text);
}
