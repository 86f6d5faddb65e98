/**
 * Gives AWS SDK clients their timeouts, connection pools, private authorities and proxy support; the SDK reads no
 * proxy variables itself. This file loads parts of the SDK, so import it only where the SDK is needed.
 */
import type { Duplex } from "node:stream";
import { connect as connectTls } from "node:tls";
import { defaultProvider } from "@aws-sdk/credential-provider-node";
import { NodeHttpHandler } from "@smithy/node-http-handler";
import { privateAuthorities } from "./authorities.ts";
import { PackvaultError } from "./errors.ts";
import {
  bareHost,
  loginRemedy,
  openTunnel,
  portOf,
  proxyFor,
  proxyHeaders,
  serverName,
  type StartRequest,
} from "./proxy.ts";

const http = process.getBuiltinModule("node:http");
const https = process.getBuiltinModule("node:https");

export interface NetworkOptions {
  connectionTimeoutMs: number;
  stallTimeoutMs: number;
  maxSockets?: number;
  env?: NodeJS.ProcessEnv;
}

export interface NetworkSettings {
  requestHandler: NodeHttpHandler;
  credentialDefaultProvider: typeof defaultProvider;
}

type HandleMethod = NodeHttpHandler["handle"];

/**
 * Returns the network settings for an SDK client. They also apply to the client's calls to STS and SSO for
 * credentials. Requests for instance metadata never go through a proxy.
 */
export function networkSettings(options: NetworkOptions): NetworkSettings {
  const requestHandler = new ProxyHandler(options);
  return {
    requestHandler,
    credentialDefaultProvider: (init) => defaultProvider({ ...init, clientConfig: { requestHandler } }),
  };
}

/** Sends each request directly, or through a proxy: HTTP is forwarded, and HTTPS is tunnelled. */
class ProxyHandler extends NodeHttpHandler {
  /** The handlers for requests that need a proxy or a private authority. */
  private readonly handlers = new Map<string, NodeHttpHandler>();

  constructor(private readonly options: NetworkOptions) {
    super({ ...timeouts(options), httpAgent: agentOptions(options), httpsAgent: agentOptions(options) });
  }

  override async handle(...[request, options]: Parameters<HandleMethod>): ReturnType<HandleMethod> {
    const url = new URL(`${request.protocol}//${request.hostname}:${request.port ?? ""}`);
    // AWS's own tools ignore ALL_PROXY, which often names a SOCKS proxy meant for other programs.
    const proxy = proxyFor(url, this.options.env ?? process.env, []);
    if (!proxy && !privateAuthorities()) return super.handle(request, options);
    const handler = this.handlerFor(url, proxy);
    if (!proxy || url.protocol === "https:") return handler.handle(request, options);
    // The request is already signed, and keeps its Host header.
    const forwarded = Object.assign(request.clone(), {
      protocol: proxy.protocol,
      hostname: proxy.hostname,
      port: portOf(proxy),
      path: url.origin + request.path,
      headers: { ...request.headers, ...proxyHeaders(proxy) },
    });
    const reply = await handler.handle(forwarded, options);
    if (reply.response.statusCode !== 407) return reply;
    reply.response.body.destroy();
    throw new PackvaultError("network", `the proxy ${proxy.host} refused ${url.host} with HTTP 407`, {
      remedy: loginRemedy("HTTP_PROXY"),
    });
  }

  override destroy(): void {
    super.destroy();
    for (const handler of this.handlers.values()) handler.destroy();
  }

  private handlerFor(target: URL, proxy: URL | undefined): NodeHttpHandler {
    const { pem, context: secureContext } = privateAuthorities() ?? {};
    const key = `${target.origin} ${proxy?.href} ${pem}`;
    let handler = this.handlers.get(key);
    if (!handler) {
      // The agents are built here. Given only their options, the SDK would send large uploads through an agent of
      // its own, which has neither the tunnel nor the authorities.
      const httpAgent = new http.Agent(agentOptions(this.options));
      const servername = serverName(proxy ?? target);
      const httpsAgent = new https.Agent({ ...agentOptions(this.options), servername, secureContext });
      if (proxy && target.protocol === "https:") {
        const createConnection = (_: unknown, done: (error: unknown, socket?: Duplex) => void): void => {
          this.tunnel(target, proxy).then((socket) => done(null, socket), done);
        };
        Object.assign(httpsAgent, { createConnection });
      }
      handler = new NodeHttpHandler({ ...timeouts(this.options), httpAgent, httpsAgent });
      this.handlers.set(key, handler);
    }
    return handler;
  }

  private async tunnel(target: URL, proxy: URL): Promise<Duplex> {
    const trust = { secureContext: privateAuthorities()?.context };
    const start: StartRequest = (options) => {
      const address = { host: bareHost(proxy), port: portOf(proxy), servername: serverName(proxy) };
      const request = (proxy.protocol === "https:" ? https : http).request({
        ...options,
        ...address,
        ...trust,
        agent: false,
      });
      // The SDK times the request out, but cannot close this connection, which would keep the process alive.
      const timer = setTimeout(() => request.destroy(), this.options.connectionTimeoutMs);
      return request.on("close", () => clearTimeout(timer));
    };
    const socket = await openTunnel(target, proxy, start).catch((error: unknown) => {
      // The SDK retries an error that has `$retryable`.
      throw error instanceof PackvaultError && error.retryable
        ? Object.assign(error, { $retryable: {} })
        : error;
    });
    return connectTls({ socket, host: bareHost(target), servername: serverName(target), ...trust });
  }
}

function timeouts(options: NetworkOptions): { connectionTimeout: number; socketTimeout: number } {
  return { connectionTimeout: options.connectionTimeoutMs, socketTimeout: options.stallTimeoutMs };
}

function agentOptions({ maxSockets = 50 }: NetworkOptions): { keepAlive: true; maxSockets: number } {
  return { keepAlive: true, maxSockets };
}
