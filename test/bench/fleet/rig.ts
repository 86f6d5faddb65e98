/** Runs the built functions between a forge, MinIO and a stand-in for the rest of AWS, and traces their requests. */
import { type ChildProcess, fork } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { GetObjectCommand, PutObjectCommand, S3Client } from "@aws-sdk/client-s3";
import { clientSettings } from "../../../infra/local/emulator.ts";
import { startMinio } from "../../../infra/local/minio.ts";
import { probeKey } from "../../../lib/store/keys.ts";
import { FakeAws } from "../../fleet/support/fake-aws.ts";
import { FakeForge } from "../../fleet/support/fake-forge.ts";
import { GitServer } from "../../support/git-server.ts";
import { tempDir } from "../../support/temp.ts";
import { startProxy } from "../proxy.ts";
import { isLogWrite, measuredOf, type TracedRequest } from "./work.ts";

/** How long each request is held. Loopback answers so fast that requests sent together would not overlap. */
const holdMs = 20;
export const webhookSecret = "the-webhook-secret";

export type Rig = Awaited<ReturnType<typeof startRig>>;

export async function startRig() {
  const minio = await startMinio(tempDir());
  const [aws, forge] = await Promise.all([FakeAws.start(), FakeForge.start()]);
  const s3 = new S3Client({ ...clientSettings(minio.endpoint), forcePathStyle: true });
  const children: ChildProcess[] = [];
  const requests: TracedRequest[] = [];
  const lastWrites = new Map<string, TracedRequest>();
  let askCpuSeconds: () => Promise<number>;

  async function trace(service: TracedRequest["service"], exchange) {
    const request: TracedRequest = Object.assign(exchange, { service });
    const [key, query = ""] = request.url.split("?");
    // Between github.com and AWS, packvault neither tests conditional writes nor tries other forges' APIs.
    if (key.endsWith(probeKey) || (service === "api" && !key.startsWith("/api/v3/"))) return;
    requests.push(request);
    if (request.method === "PUT" && !query.includes("partNumber")) {
      request.replacedBytes = lastWrites.get(key)?.sentBytes;
      lastWrites.set(key, request);
    }
    if (isLogWrite(request)) request.cpuSeconds = await askCpuSeconds();
    await sleep(holdMs);
  }

  // The fake forge moves to HTTPS, so that a run pays for its handshake.
  const { auth } = forge.server.options;
  await forge.close();
  forge.server = await GitServer.start({
    auth,
    async intercept(request, next) {
      const logged = forge.server.requests.at(-1);
      const exchange = {
        url: request.path,
        startMs: performance.now(),
        endMs: Infinity,
        get receivedBytes() {
          return logged.replyBytes;
        },
      };
      await trace(request.path.startsWith("/api/") ? "api" : "git", exchange);
      const reply = forge.answer(request) ?? (await next());
      exchange.endMs = performance.now();
      return reply;
    },
  });
  const storeProxy = await startProxy(minio.endpoint, (exchange) => trace("store", exchange));
  const awsProxy = await startProxy(aws.env.AWS_ENDPOINT_URL, (exchange) => trace("aws", exchange));
  const queueUrl = (name) => `${awsProxy.endpoint}/000000000000/${name}.fifo`;
  const pushQueue = { PACKVAULT_QUEUE_URL: queueUrl("pushes"), PACKVAULT_BULK_QUEUE_URL: queueUrl("jobs") };
  const shared = {
    ...process.env,
    ...minio.env,
    ...forge.server.env,
    NODE_EXTRA_CA_CERTS: undefined,
    AWS_ENDPOINT_URL: awsProxy.endpoint,
    AWS_ENDPOINT_URL_S3: storeProxy.endpoint,
    PACKVAULT_SOURCES: `${forge.origin}/acme`,
    PACKVAULT_QUEUE_URL: queueUrl("jobs"),
    PACKVAULT_UPKEEP_QUEUE_URL: queueUrl("upkeep"),
    PACKVAULT_ALARM_TOPIC: aws.topic,
    PACKVAULT_TOKEN: aws.putSecret(auth.password),
    PACKVAULT_WEBHOOK_SECRET: aws.putSecret(webhookSecret),
  };
  await minio.createBucket("fleet");

  /** Starts a function's environment on the store under `prefix`. Returns a function that measures one invocation. */
  function start(name: string, prefix: string, memoryMB: number, settings = {}) {
    const bundle = `dist/functions/${{ push: "archive", upkeep: "maintain" }[name] ?? name}/index.mjs`;
    const env = {
      ...shared,
      ...((name === "push" || name === "webhook") && pushQueue),
      AWS_LAMBDA_FUNCTION_MEMORY_SIZE: String(memoryMB),
      PACKVAULT_STORE: `s3://fleet/${prefix}`,
      TMPDIR: tempDir(),
      ...settings,
    };
    const child = fork("test/bench/fleet/environment.mjs", [bundle], { env, execArgv: [] });
    children.push(child);
    const waiting = [];
    child.on("message", (reply) => waiting[reply.id](reply));
    child.on("exit", () => waiting.forEach((resolve) => resolve({ error: "its process ended" })));
    const ask = (event?) => new Promise((resolve) => child.send({ id: waiting.push(resolve) - 1, event }));

    let usedSeconds = 0;
    /** Throws unless the output holds `expected`, so that a failed job is never taken for a quick one. */
    return async (event: object, expected: string, entries = 1) => {
      requests.length = 0;
      askCpuSeconds = async () => (await ask()).cpuSeconds - usedSeconds;
      const { error, output, cpuSeconds } = await ask(event);
      if (error || !output.includes(expected) || /"level":"ERROR"|"Retries"/.test(output))
        throw new Error(`the ${name} function did not report ${expected}: ${error ?? ""}\n${output}`);
      const measured = measuredOf(requests, cpuSeconds - usedSeconds, output, entries);
      usedSeconds = cpuSeconds;
      return measured;
    };
  }

  return {
    aws,
    forge,
    start,
    /** Reads a JSON file from the store, past the trace. */
    get: async (Key: string) =>
      JSON.parse(
        await (await s3.send(new GetObjectCommand({ Bucket: "fleet", Key }))).Body.transformToString(),
      ),
    /** Writes a JSON file to the store, past the trace. */
    put: (Key: string, json: object) =>
      s3.send(new PutObjectCommand({ Bucket: "fleet", Key, Body: JSON.stringify(json) })),
    stopFunctions: () => children.splice(0).forEach((child) => child.kill()),
    async close() {
      this.stopFunctions();
      storeProxy.close();
      awsProxy.close();
      s3.destroy();
      await Promise.all([aws.close(), forge.close(), minio.stop()]);
    },
  };
}
