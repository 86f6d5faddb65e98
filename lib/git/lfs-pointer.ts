/** Recognises Git LFS pointers: the small blobs that stand in a repository for large files. */

export interface LfsPointer {
  /** The SHA-256 of the content, in hex. */
  oid: string;
  size: number;
}

/** git-lfs takes no larger blob for a pointer. */
export const maxPointerBytes = 1023;

const versions = [
  "https://git-lfs.github.com/spec/v1",
  "https://hawser.github.com/spec/v1",
  "http://git-media.io/v/2",
];
const requiredKeys = ["version", "oid", "size"];
const oidKey = Buffer.from("oid sha256:");
const oidValue = /^sha256:[0-9a-f]{64}$/;
/** Leading and trailing white space as Go defines it, which differs from JavaScript's `trim`. */
const outerSpace = /^\p{White_Space}+|(?<!\p{White_Space})\p{White_Space}+$/gu;

/** Returns the pointer that a blob holds, or undefined. Accepts everything that git-lfs accepts. */
export function parseLfsPointer(blob: Buffer): LfsPointer | undefined {
  if (blob.length > maxPointerBytes || !blob.includes(oidKey)) return undefined;
  return parseAsGitLfs(blob.toString()) ?? parseWithOtherKeys(blob.toString("latin1"));
}

/** Returns the blob that stands for a file. As in git-lfs, an empty file stands for itself. */
export function encodeLfsPointer({ oid, size }: LfsPointer): Buffer {
  return Buffer.from(size === 0 ? "" : `version ${versions[0]}\noid sha256:${oid}\nsize ${size}\n`);
}

/**
 * Parses by the rules of git-lfs's lfs/pointer.go: the required keys in order, with extensions anywhere before the
 * last key.
 */
function parseAsGitLfs(text: string): LfsPointer | undefined {
  const values: string[] = [];
  const extensions = new Map<string, string>();
  for (const line of text.replace(outerSpace, "").split(/\r?\n/).filter(Boolean)) {
    const [, key, value] = /^([^ ]*) (.*)$/s.exec(line) ?? [];
    if (key === undefined || value === undefined || values.length === requiredKeys.length) return undefined;
    if (key === requiredKeys[values.length]) values.push(value);
    else if (/^ext-\d-\w/.test(key)) extensions.set(key, value);
    else return undefined;
  }
  const [version = "", oid = "", digits = ""] = values;
  const priorities = new Set(Array.from(extensions.keys(), (key) => key.split("-")[1]));
  const size = /^[+-]?\d+$/.test(digits) ? BigInt(digits) : -1n;
  const isValid =
    versions.includes(version) &&
    [oid, ...extensions.values()].every((value) => oidValue.test(value)) &&
    priorities.size === extensions.size &&
    size >= 0n &&
    size < 2n ** 63n;
  if (!isValid) return undefined;
  return { oid: oid.slice("sha256:".length), size: Math.min(Number(size), Number.MAX_SAFE_INTEGER) };
}

/**
 * Parses a pointer that has other lines after its version. The specification allows unknown keys, though git-lfs
 * refuses them. Archives hold the objects of such pointers, and a prune would drop those objects if the pointers
 * were not recognised.
 */
function parseWithOtherKeys(text: string): LfsPointer | undefined {
  if (!/^version https:\/\/(git-lfs|hawser)\.github\.com\/spec\/v1\r?\n/.test(text)) return undefined;
  const oid = /^oid sha256:([0-9a-f]{64})\r?$/m.exec(text)?.[1];
  const size = /^size (\d{1,15})\r?$/m.exec(text)?.[1];
  return oid && size ? { oid, size: Number(size) } : undefined;
}
