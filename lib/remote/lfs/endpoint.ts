/** Finds a repository's LFS server, by git-lfs's rules. */
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { RemoteOptions } from "../remote.ts";
import type { Repository } from "../repository.ts";
import { throwIfAborted } from "../retry.ts";

export interface LfsOptions extends RemoteOptions {
  /** The ref that batch requests name. Default: `HEAD`. */
  ref?: string;
  /** The URL of the batch API's root, in place of the repository's own. Credentials go to its origin alone. */
  endpoint?: string;
}

export type LfsOperation = "download" | "upload";

/** A URL, with the headers that the server wants sent to it. */
export interface LfsLink {
  href: string;
  header?: Record<string, string>;
  /** The server asks for `Transfer-Encoding: chunked`, as GitLab and Gitea do for uploads. */
  isChunked?: boolean;
}

const maxAnswerBytes = 65_536;

/**
 * Returns the root of the batch API: `options.endpoint` if given, the default for an HTTP repository, or what
 * git-lfs-authenticate answers over SSH.
 */
export async function findEndpoint(
  repository: Repository,
  operation: LfsOperation,
  options: LfsOptions,
): Promise<LfsLink> {
  if (options.endpoint) return { href: options.endpoint };
  if (repository.transport === "http") return defaultEndpoint(repository.url);
  const [{ GitProcess }, { sshCommand }] = await Promise.all([
    import("../git-process.ts"),
    import("../command-line.ts"),
  ]);
  const command = await sshCommand(repository, "git-lfs-authenticate", [operation], options);
  const child = new GitProcess(`the LFS server of ${printable(repository.url)}`, command, options);
  let answer = "";
  try {
    for await (const chunk of child.output()) if ((answer += chunk).length > maxAnswerBytes) break;
    return parseLink(JSON.parse(answer));
  } catch (error) {
    throwIfAborted(options.signal);
    if (error instanceof PackvaultError) throw error;
    throw new PackvaultError("protocol", `git-lfs-authenticate on ${repository.host} did not answer in JSON`);
  } finally {
    await child.stop();
  }
}

/** Returns the default endpoint for a repository's HTTP URL: `<url>.git/info/lfs`. */
export function defaultEndpoint(url: string): LfsLink {
  // Add no .git for Azure DevOps, whose paths hold `_git`: it would read the suffix as part of the name.
  const isComplete = url.endsWith(".git") || url.includes("/_git/");
  return { href: `${url}${isComplete ? "" : ".git"}/info/lfs` };
}

/** Validates a link that a server sent. Throws a `protocol` error unless it has an HTTP or HTTPS URL. */
export function parseLink(value: unknown): LfsLink {
  const { href, header } = (value ?? {}) as { href?: unknown; header?: unknown };
  if (typeof href !== "string" || !/^https?:\/\//i.test(href) || !URL.canParse(href)) {
    throw new PackvaultError("protocol", "the LFS server gave no HTTP link");
  }
  const all = Object.entries(header ?? {}).filter(([, text]) => typeof text === "string");
  // Framing headers are kept apart, since they must agree with each other and with the body that is sent.
  const entries = all.filter(([name]) => !/^(transfer-encoding|content-length)$/i.test(name));
  const isChunked = all.some(([name, text]) => /^transfer-encoding$/i.test(name) && /chunked/i.test(text));
  return {
    href,
    ...(entries.length > 0 && { header: Object.fromEntries(entries) }),
    ...(isChunked && { isChunked }),
  };
}
