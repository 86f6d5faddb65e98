/** Opens and reuses HTTP connections: direct, through a proxy, or through a proxy's tunnel. */
import type { Agent, ClientRequest, RequestOptions } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { connect as connectTls } from "node:tls";
import type { Report } from "../../base/events.ts";
import { bareHost, openTunnel, portOf, proxyFor, proxyHeaders, serverName } from "../../base/proxy.ts";
import { networkError } from "./errors.ts";
import { isLoopback } from "./loopback.ts";
import { tlsSettings, type TlsSettings } from "./tls-settings.ts";

// An `import` of node:http reads every export, and one of them slows start-up by loading Node's fetch client.
const http = process.getBuiltinModule("node:http");
const https = process.getBuiltinModule("node:https");

// Node allows 250 ms to connect to each of a host's addresses but the last, too little for a distant server.
const directOptions = { keepAlive: true, autoSelectFamilyAttemptTimeout: 2000 };

export type HttpHeaders = Record<string, string>;

/** A pool of connections, with one keep-alive agent for each pair of origin and proxy. */
export class Connections {
  private readonly agents = new Map<string, Agent>();
  private readonly pendingTunnels = new Set<ClientRequest>();
  private readonly env: NodeJS.ProcessEnv;
  private tls?: TlsSettings;

  constructor(private readonly options: { env?: NodeJS.ProcessEnv; report?: Report }) {
    this.env = options.env ?? process.env;
  }

  /** Whether a request for `url` is encrypted, or never leaves this machine. */
  isPrivate(url: URL): boolean {
    return url.protocol === "https:" || (isLoopback(url) && isLoopback(proxyFor(url, this.env) ?? url));
  }

  /** Starts a request, through a proxy if the environment names one. The caller sends the body. */
  request(url: URL, method: string, headers: HttpHeaders): ClientRequest {
    const proxy = proxyFor(url, this.env);
    const path = url.pathname + url.search;
    if (proxy && url.protocol === "http:") {
      const forwarded = { ...headers, ...proxyHeaders(proxy), host: url.host };
      return this.start(proxy, { method, path: url.origin + path, headers: forwarded }, this.agent(proxy));
    }
    return this.start(url, { method, path, headers }, this.agent(url, proxy));
  }

  close(): void {
    for (const request of this.pendingTunnels) request.destroy();
    for (const agent of this.agents.values()) agent.destroy();
    this.agents.clear();
  }

  private start(peer: URL, options: RequestOptions, agent: Agent): ClientRequest {
    const { request } = peer.protocol === "https:" ? https : http;
    return request({ ...options, host: bareHost(peer), port: portOf(peer), agent });
  }

  private agent(peer: URL, proxy?: URL): Agent {
    const key = `${peer.origin} ${proxy?.origin}`;
    let agent = this.agents.get(key);
    if (!agent) {
      agent = proxy ? this.tunnellingAgent(peer, proxy) : this.directAgent(peer);
      this.agents.set(key, agent);
    }
    return agent;
  }

  private directAgent(peer: URL): Agent {
    if (peer.protocol === "http:") return new http.Agent(directOptions);
    return new https.Agent({ ...directOptions, ...this.tlsFor(peer) });
  }

  private tunnellingAgent(target: URL, proxy: URL): Agent {
    const createConnection = (_: unknown, done: (error: unknown, socket?: Duplex) => void): void => {
      this.tunnel(target, proxy)
        .then((socket) => connectTls({ socket, host: bareHost(target), ...this.tlsFor(target) }))
        .then((socket) => done(null, socket), done);
    };
    return Object.assign(new https.Agent({ keepAlive: true }), { createConnection });
  }

  private tunnel(target: URL, proxy: URL): Promise<Socket> {
    return openTunnel(target, proxy, (options) => {
      const request = this.start(proxy, options, this.agent(proxy));
      this.pendingTunnels.add(request);
      return request.on("close", () => this.pendingTunnels.delete(request));
    }).catch((error: unknown) => {
      throw networkError(error, `the proxy ${proxy.host}`);
    });
  }

  private tlsFor(peer: URL): TlsSettings & { servername: string } {
    this.tls ??= tlsSettings(this.env, this.options.report);
    return { ...this.tls, servername: serverName(peer) };
  }
}
