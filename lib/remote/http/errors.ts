/** Turns network failures, HTTP error statuses and login pages into `PackvaultError`s with a remedy. */
import type { IncomingHttpHeaders } from "node:http";
import { messageOf, PackvaultError, systemCode, type ErrorCode } from "../../base/errors.ts";
import { loginRemedy } from "../../base/proxy.ts";
import { printable } from "../../base/text.ts";

/**
 * Formats a URL for a message, without git's own suffixes. The query is left out, since in a signed link it is a
 * secret.
 */
export function shown(url: URL): string {
  return printable(url.origin + url.pathname.replace(/\/(info\/refs|git-upload-pack)$/, ""), 300);
}

const socketProblems: Record<string, string> = {
  ECONNREFUSED: "the connection was refused",
  ECONNRESET: "the connection was cut",
  EPIPE: "the connection was cut",
  ENOTFOUND: "no such host is known",
  EAI_AGAIN: "its name could not be looked up",
  ETIMEDOUT: "the connection timed out",
  EHOSTUNREACH: "there is no route to it",
  ENETUNREACH: "there is no route to it",
};

/** Translates an error from a socket, TLS or a decompressor. TLS setup errors are not retryable; the others are. */
export function networkError(error: unknown, peer: string): PackvaultError {
  if (error instanceof PackvaultError) return error;
  const code = systemCode(error) ?? "";
  const message = printable(messageOf(error).trim(), 300);
  const fail = (problem: string, remedy: string): PackvaultError =>
    new PackvaultError("network", problem, { remedy, cause: error });

  if (/alert (certificate required|bad certificate|unknown ca|handshake failure)/.test(message)) {
    return fail(
      `${peer} refused the TLS handshake, and may want a client certificate`,
      "Set GIT_SSL_CERT and GIT_SSL_KEY to one that it accepts.",
    );
  }
  if (/CERT|SIGNATURE|^INVALID_(CA|PURPOSE)$/.test(code)) {
    return fail(
      `the certificate of ${peer} is not trusted (${message})`,
      "If it comes from your own authority, set GIT_SSL_CAINFO to that authority's certificate, or give it in PACKVAULT_CA_CERTS.",
    );
  }
  if (/wrong version number|packet length too long/.test(message)) {
    return fail(`${peer} does not speak TLS`, "Check the URL's scheme and port.");
  }
  const problem = socketProblems[code] ? `${socketProblems[code]} (${code})` : message;
  return new PackvaultError("network", `the transfer from ${peer} failed: ${problem}`, {
    ...(/REFUSED|NOTFOUND|UNREACH|TIMEDOUT/.test(code) && {
      remedy: "Check the URL and the network, and set HTTPS_PROXY if a proxy is needed.",
    }),
    retryable: true,
    cause: error,
  });
}

/** What `statusError` needs to know about a reply with an error status. */
export interface ErrorReply {
  url: URL;
  status: number;
  headers: IncomingHttpHeaders;
  /** The server's explanation, already printable. */
  explanation: string;
  /** Whether the request carried credentials. "withheld" means that the connection was not private enough for any. */
  credentials: "sent" | "none" | "withheld";
}

const signInRemedies = {
  sent: "Check that the token has not expired, and that it may read this repository.",
  none: "Give a token in PACKVAULT_TOKEN or in the source's settings.",
  withheld: "Credentials are never sent over plain HTTP: use an https:// URL.",
};

/** Returns the error for an HTTP error status, and decides whether it is retryable. */
export function statusError({ url, status, headers, explanation, credentials }: ErrorReply): PackvaultError {
  const retryAfterMs = requestedWaitMs(headers);
  const answer = `HTTP ${status}${explanation && `: ${explanation}`}`;
  const fail = (code: ErrorCode, problem: string, remedy?: string, retryable = false): PackvaultError =>
    new PackvaultError(code, `${shown(url)} ${problem} (${answer})`, {
      remedy,
      retryable,
      retryAfterMs,
      httpStatus: status,
    });

  if (status === 429 || (status === 403 && (retryAfterMs !== undefined || /rate limit/i.test(explanation)))) {
    const when = retryAfterMs ? `in ${Math.ceil(retryAfterMs / 1000)} s` : "later";
    return fail("rate-limited", "is limiting the rate of requests", `Try again ${when}.`, true);
  }
  switch (status) {
    case 401: {
      const problem = credentials === "sent" ? "refused the credentials" : "requires authentication";
      return fail("auth", problem, signInRemedies[credentials]);
    }
    case 403:
      return fail("auth", "denied access", signInRemedies[credentials]);
    case 404:
    case 410:
      return fail("not-found", "was not found", "Check the URL; if it is private, check the token's rights.");
    case 407:
      return fail("network", "was refused by the proxy", loginRemedy("HTTP_PROXY"));
    case 413:
      return fail("too-large", "refused a request as too large", "Raise the server's limit on requests.");
    default: {
      const isTemporary = status === 408 || (status >= 500 && ![501, 505, 509].includes(status));
      return fail("server", "answered with an error", undefined, isTemporary);
    }
  }
}

/**
 * Whether a reply's first bytes look like a web page. Servers mislabel content types, but no git data starts with a
 * tag or is all white space.
 */
export function isWebPage(start: Buffer): boolean {
  return /^\s*<|^\s+$/.test(start.toString("utf8", 0, 1000));
}

/** Returns the error for a web page that came in place of data, which usually means that a login is needed. */
export function signInPage(url: URL, detail = "answered with a web page"): PackvaultError {
  return new PackvaultError("auth", `${shown(url)} ${detail}, probably a login page`, {
    remedy: "Check that this is the repository's clone URL, and that the token is valid.",
  });
}

/** Returns the wait that a server asks for, from Retry-After (seconds or a date) or GitHub's quota reset. */
function requestedWaitMs(headers: IncomingHttpHeaders): number | undefined {
  const after = headers["retry-after"]?.trim() ?? "";
  if (/^\d+$/.test(after)) return Number(after) * 1000;
  const isSpent = headers["x-ratelimit-remaining"] === "0";
  const untilMs = after ? Date.parse(after) : isSpent ? Number(headers["x-ratelimit-reset"]) * 1000 : NaN;
  return Number.isFinite(untilMs) ? Math.max(0, untilMs - Date.now()) : undefined;
}
