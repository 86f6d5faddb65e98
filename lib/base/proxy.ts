/** Chooses the proxy for a URL, and opens tunnels through it. Git's transport and the AWS clients share this. */
import type { ClientRequest, IncomingMessage, RequestOptions } from "node:http";
import { BlockList, isIP, type Socket } from "node:net";
import { unescape } from "node:querystring";
import { basicAuthorization } from "./basic-auth.ts";
import { PackvaultError } from "./errors.ts";

/** Returns a URL's host in the form that sockets take: an IPv6 address loses its brackets. */
export function bareHost({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, "");
}

export function portOf({ port, protocol }: URL): number {
  return Number(port) || (protocol === "https:" ? 443 : 80);
}

/**
 * Returns the TLS server name for `peer`, which is empty for an IP address. By default Node would take the name
 * from the Host header, which is wrong when the peer is a proxy.
 */
export function serverName(peer: URL): string {
  return isIP(bareHost(peer)) ? "" : peer.hostname;
}

/**
 * Returns the proxy that curl, and so git, would use for a URL, or undefined for a direct connection. `fallbacks`
 * names the variables to read when the variable for the URL's scheme is not set.
 */
export function proxyFor(
  url: URL,
  env: NodeJS.ProcessEnv,
  fallbacks = ["all_proxy", "ALL_PROXY"],
): URL | undefined {
  const names = url.protocol === "https:" ? ["https_proxy", "HTTPS_PROXY"] : ["http_proxy", "HTTP_PROXY"];
  const name = [...names, ...fallbacks].find((candidate) => env[candidate]?.trim());
  const exceptions = (env.no_proxy || env.NO_PROXY || "").toLowerCase().split(/[\s,]+/);
  if (!name || exceptions.some((exception) => exception && matchesNoProxy(exception, url))) return undefined;

  const value = env[name]!.trim();
  const address = value.includes("://") ? value : `http://${value}`;
  if (!/^https?:/i.test(address) || !URL.canParse(address)) {
    // The message leaves out the value, since it may hold a password.
    throw new PackvaultError("usage", `${name} does not name an HTTP or HTTPS proxy`, {
      remedy: `Give a URL such as http://proxy.example.com:3128, or add ${bareHost(url)} to NO_PROXY.`,
    });
  }
  return new URL(address);
}

export interface ProxyLogin {
  username: string;
  password: string;
}

let defaultLogin: ProxyLogin | undefined;

/** Sets this process's login for a proxy whose URL has none. */
export function setProxyLogin(login: ProxyLogin | undefined): void {
  defaultLogin = login;
}

/** Returns the header that logs in to a proxy, if there is a login for it. */
export function proxyHeaders({ username, password }: URL): Record<string, string> {
  const login = username ? { username: unescape(username), password: unescape(password) } : defaultLogin;
  return login ? { "proxy-authorization": basicAuthorization(login.username, login.password) } : {};
}

/** Says what to do when the proxy that `variable` names answers HTTP 407. */
export function loginRemedy(variable: string): string {
  return defaultLogin ? "Check PACKVAULT_PROXY_LOGIN." : `Put its user name and password in ${variable}.`;
}

/** Starts a request to the proxy. */
export type StartRequest = (options: RequestOptions) => ClientRequest;

/** Opens a connection to `target` through the proxy, with CONNECT. A socket error is thrown unchanged. */
export async function openTunnel(target: URL, proxy: URL, start: StartRequest): Promise<Socket> {
  const path = `${target.hostname}:${portOf(target)}`;
  const request = start({ method: "CONNECT", path, headers: { ...proxyHeaders(proxy), host: path } });
  const [{ statusCode = 0 }, socket] = await new Promise<[IncomingMessage, Socket]>((resolve, reject) => {
    request.on("connect", (reply, opened) => resolve([reply, opened]));
    request.on("error", reject).end();
  });
  if (statusCode === 200) return socket;

  socket.destroy();
  throw new PackvaultError("network", `the proxy ${proxy.host} refused ${path} with HTTP ${statusCode}`, {
    remedy:
      statusCode === 407
        ? loginRemedy("HTTPS_PROXY")
        : "Check the proxy's rules, or add the host to NO_PROXY.",
    retryable: statusCode >= 500,
  });
}

/**
 * Whether one item of NO_PROXY matches a URL. An item is `*`, a host with its subdomains, an address or a CIDR
 * range, with an optional port.
 */
function matchesNoProxy(exception: string, url: URL): boolean {
  if (exception === "*") return true;
  const [, name = exception, port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(exception) ?? [];
  if (port && Number(port) !== portOf(url)) return false;
  const [pattern = "", bits] = name.replace(/^\*?\.|[[\]]|\.$/g, "").split("/");
  const host = bareHost(url);
  const family = isIP(host);
  if (!family) return host === pattern || host.endsWith(`.${pattern}`);

  const allBits = family === 4 ? 32 : 128;
  if (isIP(pattern) !== family || !/^\d+$/.test(bits ?? "0") || Number(bits) > allBits) return false;
  const type = family === 4 ? "ipv4" : "ipv6";
  const range = new BlockList();
  range.addSubnet(pattern, Number(bits ?? allBits), type);
  return range.check(host, type);
}
