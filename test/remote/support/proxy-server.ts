/** An HTTP proxy for tests of the proxy settings. */
import { once } from "node:events";
import * as http from "node:http";
import * as https from "node:https";
import { connect } from "node:net";
import { closing } from "./fetching.ts";

/** A proxy that sends everything to one test server on loopback, whatever host was asked for. */
export async function startProxy(origin: string, { password = "", tls = undefined, port = 0 } = {}) {
  const target = { host: "127.0.0.1", port: Number(new URL(origin).port) };
  const asked: string[] = [];
  const sockets = new Set();
  const admits = ({ method, url, headers }) => {
    asked.push(`${method} ${url}`);
    return !password || headers["proxy-authorization"] === `Basic ${btoa(`me:${password}`)}`;
  };
  const server = tls ? https.createServer(tls) : http.createServer();
  server.on("connection", (socket) => sockets.add(socket));
  server.on("connect", (request, socket) => {
    if (!admits(request)) return socket.end("HTTP/1.1 407 Who are you\r\n\r\n");
    const upstream = connect(target, () => socket.write("HTTP/1.1 200 OK\r\n\r\n"));
    sockets.add(upstream);
    for (const [from, to] of [
      [socket, upstream],
      [upstream, socket],
    ])
      from.on("error", () => to.destroy()).pipe(to);
  });
  server.on("request", (request, response) => {
    if (!admits(request)) return response.writeHead(407).end();
    const { method, headers, url } = request;
    const path = url.replace(/^http:\/\/[^/]*/, "");
    const relay = (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers));
    request.pipe(
      http
        .request({ ...target, method, headers, path, agent: false }, relay)
        .on("error", () => response.destroy()),
    );
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  const close = () => {
    for (const socket of sockets) socket.destroy();
    server.close();
  };
  return closing({ address: `127.0.0.1:${server.address().port}`, asked, close });
}
