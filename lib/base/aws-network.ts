// The AWS SDK reads no proxy variables. Import this only where the SDK is needed.
import type { Duplex } from "node:stream";
import { connect as connectTls } from "node:tls";
import { defaultProvider } from "@aws-sdk/credential-provider-node";
import { NodeHttpHandler } from "@smithy/node-http-handler";
import { PackvaultError } from "./errors.ts";
import {
  bareHost,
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

type Handle = NodeHttpHandler["handle"];

/** Settings for an SDK client. They cover its calls to STS and SSO, while instance metadata is asked directly. */
export function networkSettings(options: NetworkOptions): NetworkSettings {
  const requestHandler = new ProxyHandler(options);
  return {
    requestHandler,
    credentialDefaultProvider: (init) => defaultProvider({ ...init, clientConfig: { requestHandler } }),
  };
}

/** Sends each request directly, through a proxy, or through its tunnel. */
class ProxyHandler extends NodeHttpHandler {
  private readonly proxied = new Map<string, NodeHttpHandler>();

  constructor(private readonly options: NetworkOptions) {
    super({ ...timeouts(options), httpAgent: pool(options), httpsAgent: pool(options) });
  }

  override async handle(...[request, options]: Parameters<Handle>): ReturnType<Handle> {
    const url = new URL(`${request.protocol}//${request.hostname}:${request.port ?? ""}`);
    // AWS's own tools ignore ALL_PROXY, which often names a SOCKS proxy meant for other programs.
    const proxy = proxyFor(url, this.options.env ?? process.env, []);
    if (!proxy) return super.handle(request, options);
    const handler = this.handlerFor(url, proxy);
    if (url.protocol === "https:") return handler.handle(request, options);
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
      remedy: "Put its user name and password in HTTP_PROXY.",
    });
  }

  override destroy(): void {
    super.destroy();
    for (const handler of this.proxied.values()) handler.destroy();
  }

  private handlerFor(target: URL, proxy: URL): NodeHttpHandler {
    const key = `${target.origin} ${proxy.href}`;
    let handler = this.proxied.get(key);
    if (!handler) {
      // Given only options for an agent, the SDK sends large uploads through a plain agent of its own.
      const httpAgent = new http.Agent(pool(this.options));
      const httpsAgent = new https.Agent({ ...pool(this.options), servername: serverName(proxy) });
      if (target.protocol === "https:") {
        const createConnection = (_: unknown, done: (error: unknown, socket?: Duplex) => void): void => {
          this.tunnel(target, proxy).then((socket) => done(null, socket), done);
        };
        Object.assign(httpsAgent, { createConnection });
      }
      handler = new NodeHttpHandler({ ...timeouts(this.options), httpAgent, httpsAgent });
      this.proxied.set(key, handler);
    }
    return handler;
  }

  private async tunnel(target: URL, proxy: URL): Promise<Duplex> {
    const start: StartRequest = (options) => {
      const address = { host: bareHost(proxy), port: portOf(proxy), servername: serverName(proxy) };
      const request = (proxy.protocol === "https:" ? https : http).request({
        ...options,
        ...address,
        agent: false,
      });
      // The SDK gives up by itself, but cannot close this connection, which would keep the process alive.
      const timer = setTimeout(() => request.destroy(), this.options.connectionTimeoutMs);
      return request.on("close", () => clearTimeout(timer));
    };
    const socket = await openTunnel(target, proxy, start).catch((error: unknown) => {
      // This mark makes the SDK try again.
      throw error instanceof PackvaultError && error.retryable
        ? Object.assign(error, { $retryable: {} })
        : error;
    });
    return connectTls({ socket, host: bareHost(target), servername: serverName(target) });
  }
}

function timeouts(options: NetworkOptions): { connectionTimeout: number; socketTimeout: number } {
  return { connectionTimeout: options.connectionTimeoutMs, socketTimeout: options.stallTimeoutMs };
}

function pool({ maxSockets = 50 }: NetworkOptions): { keepAlive: true; maxSockets: number } {
  return { keepAlive: true, maxSockets };
}
