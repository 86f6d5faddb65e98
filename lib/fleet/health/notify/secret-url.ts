/**
 * Calls the `notify` and `heartbeat` URLs. Any part of such a URL may be the secret, and a server may repeat it, so
 * the errors here quote neither the URL, nor the reply, nor the HTTP client's own message.
 */
import { once } from "node:events";
import { unescape } from "node:querystring";
import { basicAuthorization } from "../../../base/basic-auth.ts";
import { hasCode, PackvaultError, systemCode, toPackvaultError } from "../../../base/errors.ts";
import { secondMs } from "../../../base/quantities.ts";
import { HttpClient } from "../../../remote/http/client.ts";
import { eitherSignal } from "../../../remote/retry.ts";
import type { Settings } from "../../config/settings.ts";
import { readSecret, secretValue } from "../../credentials/secrets.ts";

export type UrlSetting = "notify" | "heartbeat";

export interface CallOptions {
  /** The body of a POST. Without one, the request is a GET. */
  json?: object;
  timeoutMs?: number;
  signal?: AbortSignal;
}

/** Returns the URL that a setting gives or refers to. */
export async function readUrl(name: UrlSetting, settings: Settings): Promise<URL> {
  const text = secretValue(await readSecret(settings[name]!, settings.env), [/url/], "url");
  if (/^https?:\/\/\S+$/i.test(text) && URL.canParse(text)) return new URL(text);
  throw new PackvaultError("usage", `${name} is not an HTTP or HTTPS URL`, {
    remedy: `Correct it, or PACKVAULT_${name.toUpperCase()}_URL. The value is a secret, so it is not shown.`,
  });
}

/** Sends one request, and throws unless the reply is a 2xx. The time allowed includes that for reading the secret. */
export async function callUrl(
  name: UrlSetting,
  settings: Settings,
  { json, timeoutMs = 5 * secondMs, signal }: CallOptions,
): Promise<void> {
  const timeout = AbortSignal.timeout(timeoutMs);
  const late = once(timeout, "abort").then(() => {
    throw new PackvaultError("network", `the secret for ${name} took too long to read`);
  });
  const url = await Promise.race([readUrl(name, settings), late]);
  const login = url.username && basicAuthorization(unescape(url.username), unescape(url.password));
  const client = new HttpClient({ env: settings.env, signal: eitherSignal(timeout, signal) });
  try {
    const reply = await client.send(url, {
      ...(json && { body: JSON.stringify(json), headers: { "content-type": "application/json" } }),
      ...(login && { secrets: { authorization: login } }),
      // A redirect to a login or help page would end in a 200, with nothing delivered.
      followRedirects: false,
    });
    reply.abandon();
  } catch (thrown) {
    const error = toPackvaultError(thrown);
    const { code, httpStatus, retryAfterMs } = error;
    const isLate = timeout.aborted && !httpStatus;
    const problem = isLate ? `did not answer in ${timeoutMs / secondMs} s` : describeFailure(error);
    throw new PackvaultError(code, `the ${name} URL ${problem}`, { httpStatus, retryAfterMs });
  } finally {
    client.close();
  }
}

function describeFailure(error: PackvaultError): string {
  const { httpStatus: status, cause, retryable } = error;
  if (status && status < 400) return `redirects (HTTP ${status}), so it is wrong or has moved`;
  if (status) return `answered HTTP ${status}${retryable ? "" : ", so it may be wrong or revoked"}`;
  const code = systemCode(cause) ?? "";
  const reason = /^[A-Z_\d]+$/.test(code) ? ` (${code})` : "";
  if (/CERT|SIGNATURE/.test(code))
    return `has a certificate that is not trusted${reason}; see GIT_SSL_CAINFO`;
  return hasCode(error, "usage")
    ? "cannot be called with these settings for proxies and certificates"
    : `cannot be reached${reason}`;
}
