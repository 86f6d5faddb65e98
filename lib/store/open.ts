/** Chooses and opens the kind of store that a location names. A new kind of store is registered here. */
import { stat } from "node:fs/promises";
import { printable } from "../base/text.ts";
import { DirectoryStore } from "./directory.ts";
import { badLocation, parseLocation } from "./location.ts";
import type { Store, StoreOptions } from "./store.ts";

/** Opens a directory or `s3://bucket/prefix`. It sends no request and creates nothing. */
export async function openStore(location: string, options: StoreOptions = {}): Promise<Store> {
  const parsed = parseLocation(location);
  if ("path" in parsed) return openDirectory(parsed.path);
  const { S3Store } = await import("./s3.ts");
  return (await S3Store.open(parsed.bucket, options)).at(parsed.prefix);
}

async function openDirectory(path: string): Promise<Store> {
  // Any other problem with the path is reported, with its cause, when the store is first used.
  const stats = await stat(path).catch(() => undefined);
  if (stats && !stats.isDirectory()) throw badLocation(`the store ${printable(path)} is not a directory`);
  return new DirectoryStore(path);
}
