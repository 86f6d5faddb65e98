/** Reads what an IAM role allows, and records the rights that a function's AWS calls need. */
import type { IncomingMessage } from "node:http";
import * as iam from "@aws-sdk/client-iam";
import { clientSettings } from "../../../infra/local/emulator.ts";
import { startProxy } from "./proxy.ts";

/** In a grant, the resource may hold wildcards. */
export type Right = { action: string; resource: string; Effect?: string; Condition?: object };

/** Whether a role's grants allow a call: one of them covers it, and none that does is a denial. */
export function allows(grants: Right[], call: Right) {
  const effects = grants.filter((grant) => covers(grant, call)).map(({ Effect }) => Effect);
  return effects.length > 0 && !effects.includes("Deny");
}

/** A grant with a condition, such as a list of prefixes, never counts. */
function covers(grant: Right, { action, resource }: Right) {
  const literals = grant.resource.split("*").map((text) => text.replace(/[^\w]/g, "\\$&"));
  return !grant.Condition && grant.action === action && new RegExp(`^${literals.join(".*")}$`).test(resource);
}

/** Sends a deployed function's calls through a recorder. Returns them, and what its role allows. */
export async function watch(stack, endpoint: string, name: string) {
  const recorder = await recordCalls(endpoint);
  const { Role, Environment } = await stack.configurationOf(name);
  const variables = { AWS_ENDPOINT_URL: recorder.endpoint };
  for (const [variable, url] of Object.entries(Environment.Variables))
    if (variable.endsWith("QUEUE_URL")) variables[variable] = recorder.endpoint + new URL(url).pathname;
  await stack.configure(name, variables);
  const grants = await grantsOf(endpoint, Role);
  /** The calls that the policies do not allow, by this file's reading of them or by ministack's own. */
  const refused = () => recorder.calls.filter((call) => call.status === 403 || !allows(grants, call));
  return { ...recorder, role: Role, grants, refused };
}

/** All that a deployed role is allowed or denied. */
async function grantsOf(endpoint: string, roleArn: string): Promise<Right[]> {
  const client = new iam.IAMClient(clientSettings(endpoint));
  const RoleName = roleArn.split("/").at(-1);
  const documents = [];
  const { PolicyNames } = await client.send(new iam.ListRolePoliciesCommand({ RoleName }));
  for (const PolicyName of PolicyNames) {
    documents.push(
      (await client.send(new iam.GetRolePolicyCommand({ RoleName, PolicyName }))).PolicyDocument,
    );
  }
  const { AttachedPolicies } = await client.send(new iam.ListAttachedRolePoliciesCommand({ RoleName }));
  for (const { PolicyArn } of AttachedPolicies) {
    const VersionId = (await client.send(new iam.GetPolicyCommand({ PolicyArn }))).Policy.DefaultVersionId;
    const version = await client.send(new iam.GetPolicyVersionCommand({ PolicyArn, VersionId }));
    documents.push(version.PolicyVersion.Document);
  }
  return documents
    .flatMap((document) => JSON.parse(decodeURIComponent(document)).Statement)
    .flatMap(({ Effect, Action, Resource, Condition }) =>
      [Action]
        .flat()
        .flatMap((action) => [Resource].flat().map((resource) => ({ action, resource, Effect, Condition }))),
    );
}

/** A proxy in front of an emulator, which notes the right that each call needs and how it was answered. */
async function recordCalls(endpoint: string) {
  const calls: (Right & { status: number })[] = [];
  const proxy = await startProxy(endpoint, (request, body, status) => {
    if (!isFromLaterClock(request)) calls.push({ ...rightFor(request, body), status });
  });
  return { ...proxy, calls };
}

/** A function whose clock a test has set ahead is refused once. The SDK then signs the call again with the right time. */
function isFromLaterClock({ headers }: IncomingMessage) {
  return `${headers["x-amz-date"]}`.slice(0, 8) > new Date().toISOString().slice(0, 10).replaceAll("-", "");
}

function rightFor(request: IncomingMessage, body: Buffer): Right {
  const service = /(\w+)\/aws4_request/.exec(request.headers.authorization)[1];
  if (service === "s3") return s3Right(request);
  const target = request.headers["x-amz-target"] as string;
  const input = target ? JSON.parse(`${body}`) : Object.fromEntries(new URLSearchParams(`${body}`));
  const action = `${service}:${(target?.split(".")[1] ?? input.Action).replace(/Batch$/, "")}`;
  const queue = input.QueueUrl && `arn:aws:sqs:us-east-1:${input.QueueUrl.split("/").slice(-2).join(":")}`;
  return { action, resource: queue ?? input.SecretId ?? input.TopicArn };
}

function s3Right({ method, url }: IncomingMessage): Right {
  const { pathname, searchParams } = new URL(url, "http://s3");
  const resource = `arn:aws:s3:::${decodeURIComponent(pathname).replace(/^\/|\/$/g, "")}`;
  const known = /^(x-id|list-type|prefix|delimiter|continuation-token|uploads|uploadId|partNumber)$/;
  // Any other parameter names another operation, which no role is granted.
  if ([...searchParams.keys()].some((name) => !known.test(name)))
    return { action: `${method} ${url}`, resource };
  if (!resource.includes("/")) return { action: method === "GET" ? "s3:ListBucket" : method, resource };
  const removal = searchParams.has("uploadId") ? "AbortMultipartUpload" : "DeleteObject";
  const action = {
    GET: "GetObject",
    HEAD: "GetObject",
    PUT: "PutObject",
    POST: "PutObject",
    DELETE: removal,
  };
  return { action: `s3:${action[method]}`, resource };
}
