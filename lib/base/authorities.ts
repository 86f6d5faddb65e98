/** Holds the private certificate authorities that this process trusts beside Node's own, on every TLS connection. */
import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import type { SecureContext } from "node:tls";
import { PackvaultError } from "./errors.ts";

export interface Authorities {
  /** The private certificates, in PEM. */
  pem: string;
  /** Trusts them and Node's own. It is made once, because that parses every root certificate. */
  context: SecureContext;
}

let trusted: Authorities | undefined;

/** Returns what `trustAuthorities` last set. */
export function privateAuthorities(): Authorities | undefined {
  return trusted;
}

/** Makes later connections trust these certificates, in place of any that were given before. */
export function trustAuthorities(pem: string | undefined): void {
  if (pem === trusted?.pem) return;
  const tls = process.getBuiltinModule("node:tls");
  trusted = pem ? { pem, context: tls.createSecureContext({ ca: [...nodeAuthorities(), pem] }) } : undefined;
}

/** Returns the certificates that Node trusts by default. A list of one's own replaces them, so it must repeat them. */
export function nodeAuthorities(): readonly string[] {
  const tls: { rootCertificates: readonly string[]; getCACertificates?(): string[] } =
    process.getBuiltinModule("node:tls");
  if (tls.getCACertificates) return tls.getCACertificates();
  // Node 20 does not list the extra ones. It has warned already if their file cannot be read.
  try {
    return [...tls.rootCertificates, readFileSync(process.env.NODE_EXTRA_CA_CERTS ?? "", "utf8")];
  } catch {
    return tls.rootCertificates;
  }
}

/**
 * Returns the certificates in a text as well-formed PEM. The text is PEM, whose line breaks a web form may have
 * removed, or base64 of a PEM or DER file. Throws if one is unusable, since TLS would skip it silently.
 */
export function parseCertificates(text: string): string {
  const begin = "-----BEGIN CERTIFICATE-----";
  const pem = text.includes(begin) ? text : Buffer.from(text, "base64").toString();
  const blocks = pem.includes(begin) ? pem.split(begin).slice(1) : [text];
  const certificates = blocks.map((block, at) => {
    const base64 = block.split("-----END")[0]!.replaceAll("\\n", "");
    try {
      return new X509Certificate(Buffer.from(base64, "base64")).toString();
    } catch {
      // The message leaves out the text, which may be a private key that was given by mistake.
      const problem = pem.includes(begin)
        ? `certificate ${at + 1} is cut short or damaged`
        : "it holds no certificate";
      throw new PackvaultError("usage", problem, {
        remedy: "Give the authority's certificate as PEM text, as base64 of its file, or as file:PATH.",
      });
    }
  });
  return certificates.join("");
}
