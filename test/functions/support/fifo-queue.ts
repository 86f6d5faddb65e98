/** Delivers the messages that a FakeAws has taken, by the rules of an SQS FIFO queue and Lambda's event source. */
import { maxReceives } from "../../../lib/fleet/jobs/retries.ts";
import { type FakeAws, record } from "../../fleet/support/fake-aws.ts";
import type { invoke } from "./invoke.ts";

export class FifoQueue {
  /** Oldest first. */
  messages = [];
  deadLetters = [];

  constructor(
    private readonly aws: FakeAws,
    private readonly url: string,
  ) {}

  /** When the next message can be received. Infinity if there is none. */
  get nextMs() {
    return Math.min(...this.waiting().map((each) => this.visibleMsOf(each.group)));
  }

  /** Hands a batch to `run`, and applies its reply. No message of a group is delivered while one is hidden. */
  async deliver(run: (event) => ReturnType<typeof invoke>) {
    const visible = this.waiting().filter(({ group }) => this.visibleMsOf(group) <= Date.now());
    const batch = visible.slice(0, 10).map((message) => {
      const attributes = { MessageGroupId: message.group, ApproximateReceiveCount: `${++message.receives}` };
      return { message, sent: record(message.body, attributes) };
    });
    const outcome = await run({ Records: batch.map(({ sent }) => sent) });
    const failed = outcome.result?.batchItemFailures.map(({ itemIdentifier }) => itemIdentifier);
    for (const { message, sent } of batch) {
      const isKept =
        (failed?.includes(sent.messageId) ?? true) && !this.aws.removed.includes(sent.receiptHandle);
      message.visibleMs = Date.now() + 1000 * (this.aws.delays.get(sent.receiptHandle) ?? 960);
      if (isKept && message.receives < maxReceives) continue;
      if (isKept) this.deadLetters.push(message);
      this.messages = this.messages.filter((each) => each !== message);
    }
    return outcome;
  }

  waiting() {
    const own = this.aws.messages.filter(({ QueueUrl = this.url }) => QueueUrl === this.url);
    this.aws.messages = this.aws.messages.filter((each) => !own.includes(each));
    for (const { MessageBody: body, MessageGroupId: group } of own)
      this.messages.push({ body, group, receives: 0, visibleMs: 0 });
    return this.messages;
  }

  private visibleMsOf(group: string) {
    return Math.max(
      ...this.messages.filter((each) => each.group === group).map(({ visibleMs }) => visibleMs),
    );
  }
}
