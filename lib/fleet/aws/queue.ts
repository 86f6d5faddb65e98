/**
 * A job queue, which is an SQS FIFO queue. Each repository has its own message group, so its jobs run one at a time.
 * All long jobs share one group, so they never occupy more than one invocation. So do all metadata jobs.
 */
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import {
  ChangeMessageVisibilityCommand,
  DeleteMessageCommand,
  GetQueueAttributesCommand,
  SendMessageBatchCommand,
  type SendMessageBatchRequestEntry,
  SendMessageCommand,
  SQSClient,
} from "@aws-sdk/client-sqs";
import { archiveKey } from "../../archive/log/location.ts";
import { PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { printable } from "../../base/text.ts";
import { sha256 } from "../../git/object-id.ts";
import { formatJob, type Job, splitJob, type UpkeepJob } from "../messages/job.ts";
import { awsError, clientSettings } from "./client.ts";

/** The most messages that SQS takes in one request. */
const batchSize = 10;
const maxBatchTries = 4;

export interface Queue {
  /**
   * Queues a job, in several messages if its pushes do not fit in one. Within five minutes, SQS drops a second job
   * with the same repository and `onceId`.
   */
  send(job: Job | UpkeepJob, onceId?: string): Promise<void>;
  /** Queues many jobs that carry no pushes, in batches. None is dropped as a duplicate. */
  sendAll(jobs: readonly (Job | UpkeepJob)[]): Promise<void>;
  /** Sets how long a received message waits before it is delivered again. */
  delay(receiptHandle: string, delayMs: number): Promise<void>;
  /** Deletes a received message. */
  remove(receiptHandle: string): Promise<void>;
  /** Whether messages are waiting to be received. */
  hasBacklog(): Promise<boolean>;
}

const queues = new Map<string, Queue>();

/**
 * Returns the queue at `url`, which errors name by its `variable`. Queues are cached, so that a warm function reuses
 * its open connection.
 */
export function openQueue(url: string | undefined, variable = "PACKVAULT_QUEUE_URL"): Queue {
  if (!url) throw new PackvaultError("usage", "no queue is configured", { remedy: `Set ${variable}.` });
  if (!queues.has(url)) queues.set(url, new SqsQueue(url, variable));
  return queues.get(url)!;
}

class SqsQueue implements Queue {
  private readonly client = new SQSClient(clientSettings());

  constructor(
    private readonly url: string,
    private readonly variable: string,
  ) {}

  async send(job: Job | UpkeepJob, onceId: string = randomUUID()): Promise<void> {
    // One at a time, so that the pushes keep their order.
    for (const [nth, part] of ("archive" in job ? [job] : splitJob(job)).entries()) {
      const command = new SendMessageCommand({ QueueUrl: this.url, ...toMessage(part, `${nth} ${onceId}`) });
      await this.client.send(command).catch(this.rethrowAs("queue a job"));
    }
  }

  async sendAll(jobs: readonly (Job | UpkeepJob)[]): Promise<void> {
    const batches = Array.from({ length: Math.ceil(jobs.length / batchSize) }, (_, nth) =>
      jobs
        .slice(nth * batchSize, (nth + 1) * batchSize)
        .map((job, at) => ({ Id: `${at}`, ...toMessage(job) })),
    );
    await mapParallel(batches, 4, (entries) => this.sendBatch(entries));
  }

  async delay(receiptHandle: string, delayMs: number): Promise<void> {
    const input = {
      QueueUrl: this.url,
      ReceiptHandle: receiptHandle,
      VisibilityTimeout: Math.ceil(delayMs / 1000),
    };
    await this.client
      .send(new ChangeMessageVisibilityCommand(input))
      .catch(this.rethrowAs("set a job's retry time"));
  }

  async remove(receiptHandle: string): Promise<void> {
    const command = new DeleteMessageCommand({ QueueUrl: this.url, ReceiptHandle: receiptHandle });
    await this.client.send(command).catch(this.rethrowAs("remove a finished job"));
  }

  async hasBacklog(): Promise<boolean> {
    const command = new GetQueueAttributesCommand({
      QueueUrl: this.url,
      AttributeNames: ["ApproximateNumberOfMessages"],
    });
    const { Attributes } = await this.client.send(command).catch(this.rethrowAs("read the queue's length"));
    return Number(Attributes?.ApproximateNumberOfMessages) > 0;
  }

  /** Returns a `catch` handler that throws the SDK's error again as "cannot <action>". */
  private rethrowAs(action: string): (error: unknown) => never {
    return (error) => {
      throw awsError(action, error, `Check ${this.variable}, and the role's rights on that FIFO queue.`);
    };
  }

  /** Sends one batch, and retries the messages that failed: SQS answers 200 even when it took only some. */
  private async sendBatch(entries: SendMessageBatchRequestEntry[], tries = 1): Promise<void> {
    const command = new SendMessageBatchCommand({ QueueUrl: this.url, Entries: entries });
    const { Failed = [] } = await this.client.send(command).catch(this.rethrowAs("queue jobs"));
    const [first] = Failed;
    if (!first) return;
    if (tries === maxBatchTries) {
      const cause = printable(`${first.Message} (${first.Code})`);
      throw new PackvaultError("network", `cannot queue jobs: ${cause}`, { retryable: !first.SenderFault });
    }
    await sleep(50 * 2 ** tries);
    return this.sendBatch(
      entries.filter((entry) => Failed.some(({ Id }) => Id === entry.Id)),
      tries + 1,
    );
  }
}

/**
 * Builds a job's message. The deduplication id includes `onceId`, or a random one. SQS drops a repeated id
 * for five minutes, so an id made from the repository alone would lose a second push.
 */
function toMessage(
  job: Job | UpkeepJob,
  onceId: string = randomUUID(),
): Omit<SendMessageBatchRequestEntry, "Id"> {
  const key = "archive" in job ? job.archive : archiveKey(job.repository);
  return {
    MessageBody: formatJob(job),
    MessageGroupId: ("archive" in job ? undefined : sharedGroupOf(job)) ?? sha256(key),
    MessageDeduplicationId: sha256(`${onceId} ${key}`),
  };
}

/** A message that is put off holds up its group. So those that wait for a rate limit have one for each time. */
function sharedGroupOf({ long, metadata }: Job): string | undefined {
  if (metadata) return metadata.resumeMs ? `metadata-${metadata.resumeMs}` : "metadata";
  return long ? "long" : undefined;
}
