/** A local server that stands in for the AWS services that the functions call. */
import { createHash, randomUUID } from "node:crypto";
import { GitServer, type Reply, type Request } from "../../support/git-server.ts";

const md5 = (text: string) => createHash("md5").update(text).digest("hex");

function json(value, status = 200): Reply {
  return { status, headers: { "content-type": "application/x-amz-json-1.0" }, body: JSON.stringify(value) };
}

export const awsFault = (type: string, status = 400) => json({ __type: type, message: "injected" }, status);

/** Just enough of SQS, Secrets Manager, SNS and S3 to see what a function asks, and to inject faults. */
export class FakeAws {
  readonly topic = "arn:aws:sns:us-east-1:000000000000:alarms";
  /** Messages not yet received. */
  messages = [];
  delays = new Map<string, number>();
  removed: string[] = [];
  published = [];
  calls: string[] = [];
  /** Versions by name, the newest first. */
  secrets = new Map();
  objects = new Map<string, string>();
  fault?: (action: string, input) => Reply | void;
  private seen = new Set<string>();
  private server: GitServer;

  static async start() {
    const self = new FakeAws();
    self.server = await GitServer.start({ tls: false, intercept: (request) => self.answer(request) });
    return self;
  }

  get env() {
    const { origin } = this.server;
    return { AWS_ENDPOINT_URL: origin, PACKVAULT_QUEUE_URL: `${origin}/000000000000/jobs.fifo` };
  }

  get jobs() {
    return this.messages.map(({ MessageBody }) => JSON.parse(MessageBody));
  }

  get requests() {
    return this.server.requests;
  }

  reset() {
    Object.assign(this, {
      messages: [],
      delays: new Map(),
      removed: [],
      published: [],
      calls: [],
      fault: undefined,
    });
  }

  /** Stores a secret under a new ARN, or rotates the one given. */
  putSecret(text: string, arn = `arn:aws:secretsmanager:us-east-1:000000000000:secret:${randomUUID()}`) {
    this.secrets.set(arn, [{ text, createdMs: Date.now() }, ...(this.secrets.get(arn) ?? [])]);
    return arn;
  }

  /** Takes the waiting messages, as Lambda would hand them over. */
  receive() {
    return {
      Records: this.messages
        .splice(0)
        .map(({ MessageBody, MessageGroupId }) => record(MessageBody, { MessageGroupId })),
    };
  }

  close() {
    return this.server.close();
  }

  private answer({ method, path, headers, body }: Request): Reply {
    const target = headers["x-amz-target"] as string | undefined;
    const input = target
      ? JSON.parse(body.toString())
      : Object.fromEntries(new URLSearchParams(body.toString()));
    const action = method === "GET" ? "GetObject" : (target?.split(".")[1] ?? input.Action);
    this.calls.push(action);
    return this.fault?.(action, input) ?? this[action](input, decodeURIComponent(path.split("?")[0]));
  }

  private enqueue(message) {
    if (!this.seen.has(message.MessageDeduplicationId)) this.messages.push(message);
    this.seen.add(message.MessageDeduplicationId);
    return { Id: message.Id, MessageId: randomUUID(), MD5OfMessageBody: md5(message.MessageBody) };
  }

  SendMessage(input) {
    return json(this.enqueue(input));
  }

  SendMessageBatch({ Entries }, _path, refused = 0) {
    if (Entries.length > 10) return awsFault("TooManyEntriesInBatchRequest");
    return json({
      Successful: Entries.slice(refused).map((entry) => this.enqueue(entry)),
      Failed: Entries.slice(0, refused).map(({ Id }) => ({ Id, Code: "InternalError", SenderFault: false })),
    });
  }

  ChangeMessageVisibility({ ReceiptHandle, VisibilityTimeout }) {
    this.delays.set(ReceiptHandle, VisibilityTimeout);
    return json({});
  }

  GetQueueAttributes() {
    return json({ Attributes: { ApproximateNumberOfMessages: `${this.messages.length}` } });
  }

  DeleteMessage({ ReceiptHandle }) {
    this.removed.push(ReceiptHandle);
    return json({});
  }

  GetSecretValue({ SecretId, VersionStage }) {
    const version = this.secrets.get(SecretId)?.[VersionStage === "AWSPREVIOUS" ? 1 : 0];
    if (!version) return awsFault("ResourceNotFoundException");
    return json({ SecretString: version.text, CreatedDate: version.createdMs / 1000 });
  }

  Publish(input) {
    this.published.push(input);
    return {
      body: "<PublishResponse><PublishResult><MessageId>1</MessageId></PublishResult></PublishResponse>",
    };
  }

  GetObject(_input, path) {
    const body = this.objects.get(path);
    if (body === undefined) return { status: 404, body: "<Error><Code>NoSuchKey</Code></Error>" };
    return { headers: { "content-length": `${Buffer.byteLength(body)}`, etag: `"${md5(body)}"` }, body };
  }
}

export function record(job: object | string, attributes = {}) {
  const messageId = randomUUID();
  const body = typeof job === "string" ? job : JSON.stringify(job);
  return {
    messageId,
    receiptHandle: messageId,
    body,
    attributes: { ApproximateReceiveCount: "1", ...attributes },
  };
}
