/**
 * Reads the two network settings that may be secrets: the proxy's login and private certificate authorities. A Lambda
 * function has no file for NODE_EXTRA_CA_CERTS to name, and its variables are no place for a password.
 */
import { parseCertificates, trustAuthorities } from "../../base/authorities.ts";
import { PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { type ProxyLogin, setProxyLogin } from "../../base/proxy.ts";
import { unquote } from "../config/fields.ts";
import { membersOf, readSecret } from "./secrets.ts";

/**
 * Applies PACKVAULT_PROXY_LOGIN and PACKVAULT_CA_CERTS to all later connections of this process. Call it before any
 * other request, that for the configuration file included.
 */
export async function setUpNetwork(env: NodeJS.ProcessEnv = process.env): Promise<void> {
  setProxyLogin(await readVariable("PACKVAULT_PROXY_LOGIN", env, parseLogin));
  trustAuthorities(await readVariable("PACKVAULT_CA_CERTS", env, parseCertificates));
}

/** Parses the secret that a variable holds or refers to. An error names the variable. */
async function readVariable<T>(
  name: string,
  env: NodeJS.ProcessEnv,
  parse: (text: string) => T,
): Promise<T | undefined> {
  const reference = unquote(env[name]);
  try {
    return reference === undefined ? undefined : parse(await readSecret(reference, env));
  } catch (thrown) {
    const { code, message, retryable } = toPackvaultError(thrown);
    throw new PackvaultError(code, `${name}: ${message}`, { retryable, cause: thrown });
  }
}

function parseLogin(text: string): ProxyLogin {
  const members = membersOf(text);
  const [username, password] = members
    ? [members.get("username"), members.get("password")]
    : (/^([^:]+):(.*)$/.exec(text)?.slice(1) ?? []);
  if (username && password !== undefined) return { username, password };
  throw new PackvaultError("usage", "it is not a user name and a password", {
    remedy: 'Write user:password, or {"username": "...", "password": "..."}.',
  });
}
