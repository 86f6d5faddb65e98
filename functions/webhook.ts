/**
 * The webhook function: takes a forge's HTTP request, and queues a job if the request reports a change to a
 * configured repository. It contacts no forge and opens no archive.
 */
import type { APIGatewayProxyEventV2, APIGatewayProxyStructuredResultV2 } from "aws-lambda";
import { messageOf } from "../lib/base/errors.ts";
import { printable } from "../lib/base/text.ts";
import { openQueue } from "../lib/fleet/aws/queue.ts";
import { loadSettingsWith, type Settings } from "../lib/fleet/config/settings.ts";
import type { Delivery } from "../lib/fleet/forges/forge.ts";
import { logError, type Monitor } from "../lib/fleet/health/monitor.ts";
import { checkDelivery, type DeliveryOutcome } from "../lib/fleet/jobs/webhook.ts";
import type { Job } from "../lib/fleet/messages/job.ts";
import { type Invocation, monitorOf } from "./lambda.ts";
import { readObject } from "./read-object.ts";

type HttpResponse = APIGatewayProxyStructuredResultV2;

export async function handler(
  event: Partial<APIGatewayProxyEventV2>,
  invocation?: Invocation,
): Promise<HttpResponse> {
  const monitor = monitorOf("webhook", invocation);
  try {
    const settings = await loadSettingsWith({}, readObject);
    const outcome = await checkDelivery(deliveryOf(event), settings);
    const { status, message, job, onceId } = outcome;
    if (job) await queueJob(job, onceId, settings, monitor);
    recordOutcome(monitor, outcome);
    return reply(status, { message, repository: job?.repository });
  } catch (error) {
    monitor.measure({ WebhookFailures: 1 });
    logError(monitor, error);
    // The caller may be anyone, so the cause stays in the log. Azure DevOps retries a 503.
    return reply(503, { message: "the event could not be queued" });
  }
}

/**
 * Sends a job to the push queue or, failing that, to the bulk queue. Most forges never send a delivery again, and during
 * an upgrade the role may gain its right to the push queue only after the function has been told to use it.
 * A metadata job tries the two in the other order.
 */
async function queueJob(
  job: Job,
  onceId: string | undefined,
  settings: Settings,
  monitor: Monitor,
): Promise<void> {
  const { queueUrl, bulkQueueUrl } = settings;
  const [first, second] = job.metadata && bulkQueueUrl ? [bulkQueueUrl, queueUrl] : [queueUrl, bulkQueueUrl];
  try {
    await openQueue(first).send(job, onceId);
  } catch (error) {
    if (!second) throw error;
    const name = second === bulkQueueUrl ? "bulk" : "push";
    monitor.log("warn", `using the ${name} queue: ${messageOf(error)}`, { repository: job.repository });
    await openQueue(second).send(job, onceId);
  }
}

function deliveryOf({ headers, body, isBase64Encoded }: Partial<APIGatewayProxyEventV2>): Delivery {
  return {
    headers: Object.fromEntries(
      Object.entries(headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    ),
    body: Buffer.from(body ?? "", isBase64Encoded ? "base64" : "utf8"),
    receivedMs: Date.now(),
  };
}

/** Writes one metric and one log line for a delivery. */
function recordOutcome(monitor: Monitor, outcome: DeliveryOutcome): void {
  const { status, message, job, deliveryId, onceId, isSuspect, ...about } = outcome;
  // WebhooksRefused has an alarm, and anyone can call the URL, so a stranger's request counts as ignored.
  const isRefused = status >= 400 && isSuspect;
  monitor.measure(job ? { WebhooksQueued: 1 } : isRefused ? { WebhooksRefused: 1 } : { WebhooksIgnored: 1 });
  const fields = {
    ...about,
    ...(job && { repository: job.repository, pushes: job.pushes?.length, metadata: job.metadata && true }),
    status,
    deliveryId: deliveryId && printable(deliveryId, 100),
  };
  monitor.log(isSuspect ? "warn" : "info", message, fields);
}

function reply(statusCode: number, body: object): HttpResponse {
  return { statusCode, headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
}
