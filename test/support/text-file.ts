/** Makes the versions of a text file that changes a little at a time, as a lock file does. */
import { Random } from "./random.ts";

/** Returns `count` versions of about `bytes` of text. Each differs from the one before in one line. */
export function editedVersions(bytes: number, count: number, seed = 1) {
  const random = new Random(seed);
  const line = () => `"package-${random.int(1e5)}": "${random.bytes(20).toString("hex")}",\n`;
  const lines = Array.from({ length: Math.ceil(bytes / line().length) }, line);
  return Array.from({ length: count }, () => {
    lines[random.int(lines.length)] = line();
    return lines.join("");
  });
}
