/** Parses a store's location: a directory or `s3://bucket/prefix`. No I/O. */
import { homedir } from "node:os";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { isKey } from "./keys.ts";

export type ParsedLocation = { bucket: string; prefix: string } | { path: string };

export function parseLocation(location: string): ParsedLocation {
  // A JavaScript caller may pass undefined, such as an environment variable that is not set.
  const text = location?.trim() ?? "";
  if (text === "") throw badLocation("the store's location is empty");
  if (/^s3:\/\//i.test(text)) return parseS3Url(text);
  if (/^file:\/\/\//i.test(text)) return { path: pathOfFileUrl(text) };
  // Refuse a mistyped URL, a `host:path` and a value that kept its quotes. Read as a directory, any of them would
  // silently put the backups on this machine. A single letter before a colon is a Windows drive, and is allowed.
  const badStart = /^(?:["']|[^/\\:]{2,}:\/?|s3\/\/)/i.exec(text)?.[0];
  if (badStart) {
    throw badLocation(`a store's location cannot start with "${printable(badStart)}", unless ./ comes first`);
  }
  return { path: text.replace(/^~(?=\/|$)/, () => homedir()) };
}

/** Returns the `location` that the store has once it is opened. */
export function normalLocation(location: string): string {
  const parsed = parseLocation(location);
  return "path" in parsed
    ? resolve(parsed.path)
    : `s3://${parsed.bucket}/${parsed.prefix}`.replace(/\/$/, "");
}

export function badLocation(problem: string): PackvaultError {
  return new PackvaultError("usage", problem, {
    remedy: "Give a directory or s3://bucket/prefix. For another S3 service, set AWS_ENDPOINT_URL as well.",
  });
}

function parseS3Url(url: string): ParsedLocation {
  const [bucket = "", ...folders] = url.slice("s3://".length).split("/");
  const prefix = folders.filter(Boolean).join("/");
  // The message leaves out the URL, because people put access keys in it.
  if (!/^[\w.-]{1,255}$/.test(bucket)) throw badLocation("the store's S3 URL does not name a bucket");
  if (prefix && !isKey(prefix)) throw badLocation(`"${printable(prefix)}" is not a valid prefix`);
  return { bucket, prefix };
}

function pathOfFileUrl(url: string): string {
  try {
    return fileURLToPath(url);
  } catch {
    throw badLocation(`${printable(url)} does not name a directory`);
  }
}
