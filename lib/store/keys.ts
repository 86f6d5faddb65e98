import { PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";

/** Starts the name of a file that is still being written. No key may look like one. */
export const stagedPrefix = ".packvault-staged-";

// A lone surrogate has no UTF-8 form, so two keys would share a name.
const unsafe = process.platform === "win32" ? /[\0\p{Cs}\\:]/u : /[\0\p{Cs}]/u;

export function isKey(key: string): boolean {
  const plain = (segment: string): boolean => !/^\.{0,2}$/.test(segment) && !segment.startsWith(stagedPrefix);
  return !unsafe.test(key) && key.split("/").every(plain);
}

/** Returns the key, unless it could name something outside the store. */
export function checkKey(key: string): string {
  if (isKey(key)) return key;
  throw new PackvaultError("store", `"${printable(key)}" is not a valid key in a store`);
}

/** A folder's key with one trailing slash, or nothing for the root. */
export function checkPrefix(prefix: string): string {
  return prefix === "" ? "" : `${checkKey(prefix.replace(/\/$/, ""))}/`;
}

/** Written to an S3 service other than AWS, to see whether it honours conditions. Nothing reads it. */
export const probeKey = "write-probe";
