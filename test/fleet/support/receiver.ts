/** A server that stands for a chat's incoming webhook and for a heartbeat monitor. */
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";

/** What to answer in place of a 200. `hang` never answers. */
type Fault = { status: number; headers?: Record<string, string>; body?: string } | "hang" | undefined;

export const secret = "s3cr3t-T0KEN";

export class Receiver {
  /** The text of each notice that it has taken. */
  private texts: string[] = [];
  heartbeats = 0;
  requests: IncomingMessage[] = [];
  fault?: (request: IncomingMessage) => Fault;
  origin: string;

  private readonly server = createServer(async (request, reply) => {
    const body = await text(request);
    this.requests.push(request);
    const fault = this.fault?.(request);
    if (fault === "hang") return;
    if (fault) return void reply.writeHead(fault.status, fault.headers).end(fault.body);
    if (request.url.includes("/beat/")) this.heartbeats++;
    else this.texts.push(JSON.parse(body).text);
    reply.end("ok");
  });

  static async start() {
    const receiver = new Receiver();
    await once(receiver.server.listen(0, "127.0.0.1"), "listening");
    receiver.origin = `http://127.0.0.1:${receiver.server.address().port}`;
    return receiver;
  }

  get env() {
    return {
      PACKVAULT_NOTIFY_URL: `${this.origin}/hooks/${secret}`,
      PACKVAULT_HEARTBEAT_URL: `${this.origin}/beat/${secret}`,
    };
  }

  /** Returns the notices since the last call. */
  take() {
    return this.texts.splice(0);
  }

  /** Like `take`, with each notice as its kind and the last part of its repository's name. */
  takeTitles() {
    return this.take()
      .map((each) => /^packvault: ([\w-]+): `.*?([\w.-]+?)(\.git)?`/.exec(each).slice(1, 3).join(" "))
      .sort();
  }

  close() {
    this.server.closeAllConnections();
    return new Promise((done) => this.server.close(done));
  }
}
