/** Reads git's GIT_SSL_* environment variables, and adds the process's private authorities. */
import { readFileSync } from "node:fs";
import { createSecureContext, type ConnectionOptions } from "node:tls";
import { nodeAuthorities, privateAuthorities } from "../../base/authorities.ts";
import { messageOf, PackvaultError, systemCode } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { printable } from "../../base/text.ts";

export type TlsSettings = Pick<ConnectionOptions, "secureContext" | "rejectUnauthorized">;

/**
 * Returns the TLS options that the variables ask for. Throws a `usage` error if a file that they name is unusable.
 */
export function tlsSettings(env: NodeJS.ProcessEnv, report?: Report): TlsSettings {
  const verifies = /^(|0|false|no|off)$/i.test(env.GIT_SSL_NO_VERIFY?.trim() ?? "");
  if (!verifies) {
    const message =
      "GIT_SSL_NO_VERIFY is set: certificates are not checked, so anyone could pose as the server";
    report?.({ kind: "warning", message });
  }
  const roots = readPem("GIT_SSL_CAINFO", env);
  const cert = readPem("GIT_SSL_CERT", env);
  // As with curl, the certificate's file may hold the key too.
  const key = cert && (readPem("GIT_SSL_KEY", env) ?? cert);
  const added = privateAuthorities();
  if (added && !roots && !cert) return { secureContext: added.context, rejectUnauthorized: verifies };
  const ca = added ? [...(roots ? [roots] : nodeAuthorities()), added.pem] : roots;
  try {
    return { secureContext: createSecureContext({ ca, cert, key }), rejectUnauthorized: verifies };
  } catch (error) {
    throw new PackvaultError("usage", `the client certificate cannot be used (${messageOf(error)})`, {
      remedy: "Point GIT_SSL_CERT at a PEM certificate, and GIT_SSL_KEY at its key, with no passphrase.",
    });
  }
}

/** Reads the PEM file that the variable `name` points at, if it is set. */
function readPem(name: string, env: NodeJS.ProcessEnv): Buffer | undefined {
  const path = env[name];
  if (!path) return undefined;
  let problem = "is not a PEM file";
  try {
    const content = readFileSync(path);
    if (content.includes("-----BEGIN ")) return content;
  } catch (error) {
    problem = `cannot be read (${systemCode(error)})`;
  }
  const shown = path.includes("-----BEGIN ") ? "its value" : printable(path, 200);
  throw new PackvaultError("usage", `${name}: ${shown} ${problem}`, {
    remedy: "Set it to the path of a PEM file.",
  });
}
