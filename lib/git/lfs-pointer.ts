export interface LfsPointer {
  /** The SHA-256 of the content, in hex. */
  oid: string;
  size: number;
}

export const maxPointerBytes = 1023;

const versions = [
  "https://git-lfs.github.com/spec/v1",
  "https://hawser.github.com/spec/v1",
  "http://git-media.io/v/2",
];
const requiredKeys = ["version", "oid", "size"];
const oidKey = Buffer.from("oid sha256:");
const oidValue = /^sha256:[0-9a-f]{64}$/;
/** Go's idea of white space, which is not that of `trim`. */
const outerSpace = /^\p{White_Space}+|(?<!\p{White_Space})\p{White_Space}+$/gu;

/** The pointer that a blob holds, if any. Whatever git-lfs takes for a pointer is one. */
export function parseLfsPointer(blob: Buffer): LfsPointer | undefined {
  if (blob.length > maxPointerBytes || !blob.includes(oidKey)) return undefined;
  return parseAsGitLfs(blob.toString()) ?? parseWithOtherKeys(blob.toString("latin1"));
}

/** The rules of git-lfs's lfs/pointer.go: the required keys in order, with extensions anywhere before the last. */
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
 * Takes any other lines after the version. The specification allows unknown keys, though git-lfs refuses them.
 * Archives hold the objects of such pointers, and a prune would drop them if these did not count.
 */
function parseWithOtherKeys(text: string): LfsPointer | undefined {
  if (!/^version https:\/\/(git-lfs|hawser)\.github\.com\/spec\/v1\r?\n/.test(text)) return undefined;
  const oid = /^oid sha256:([0-9a-f]{64})\r?$/m.exec(text)?.[1];
  const size = /^size (\d{1,15})\r?$/m.exec(text)?.[1];
  return oid && size ? { oid, size: Number(size) } : undefined;
}
