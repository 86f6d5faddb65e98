/** Checks the promises of template.yaml that no emulator enforces, and that it agrees with the code and the manual. */
import { readFileSync } from "node:fs";
import { parse } from "yaml";
import { parseCertificates } from "../../lib/base/authorities.ts";
import { variableOf } from "../../lib/base/limits.ts";
import { generalFields, retentionFields } from "../../lib/fleet/config/fields.ts";
import { loadSettings, variables } from "../../lib/fleet/config/settings.ts";
import { metricUnits } from "../../lib/fleet/health/monitor.ts";
import { briefRunMs } from "../../lib/fleet/jobs/brief.ts";
import { dueTimerMs } from "../../lib/fleet/jobs/check-times.ts";
import { maxPeriodMinutes } from "../../lib/fleet/jobs/schedule.ts";
import { maxReceives } from "../../lib/fleet/jobs/retries.ts";
import { tempDir } from "../support/temp.ts";
import { makeCertificate } from "../support/tls.ts";

const text = readFileSync("template.yaml", "utf8");
// CloudFormation's tags are dropped, so that `!Ref Queue` reads as "Queue".
const { Parameters, Resources, Globals, Metadata, Outputs } = parse(text, { logLevel: "error", merge: true });
const ofType = (type: string) =>
  Object.values(Resources).flatMap(({ Type, Properties }) => (Type === `AWS::${type}` ? [Properties] : []));

test("the bucket outlives the stack, keeps versions, and expires nothing that is current", () => {
  expect(Resources.Bucket).toMatchObject({
    DeletionPolicy: expect.stringMatching(/^Retain/),
    UpdateReplacePolicy: "Retain",
    Properties: { VersioningConfiguration: { Status: "Enabled" } },
  });
  const effects = Resources.Bucket.Properties.LifecycleConfiguration.Rules.flatMap(Object.keys);
  expect(effects.filter((name) => !/^(Id|Status)$/.test(name))).toEqual([
    "AbortIncompleteMultipartUpload",
    "NoncurrentVersionExpiration",
    "ExpiredObjectDeleteMarker",
  ]);
});

test("the bucket refuses plain HTTP and public access", () => {
  expect(Resources.BucketPolicy.Properties.PolicyDocument.Statement).toMatchObject([
    { Effect: "Deny", Action: "s3:*", Condition: { Bool: { "aws:SecureTransport": "false" } } },
  ]);
  expect(Object.values(Resources.Bucket.Properties.PublicAccessBlockConfiguration)).toEqual(
    Array(4).fill(true),
  );
});

test("a job stays hidden for longer than the longest run", () => {
  expect(Resources.Queue.Properties.VisibilityTimeout).toBeGreaterThan(Parameters.TimeoutSeconds.MaxValue);
  const { Timeout } = Resources.PushFunction.Properties;
  expect(Resources.PushQueue.Properties.VisibilityTimeout).toBeGreaterThan(Timeout);
  expect(Resources.UpkeepQueue.Properties.VisibilityTimeout).toBeGreaterThan(
    Parameters.TimeoutSeconds.MaxValue,
  );
  expect(Timeout * 1000).toBeGreaterThan(4 * briefRunMs);
});

test("Metadata reaches every function, and at its default leaves the choice to the configuration file", () => {
  expect(Parameters.Metadata.Default).toBe("");
  expect(text).toContain('SetsMetadata: !Not [!Equals [!Ref Metadata, ""]]');
  expect(Globals.Function.Environment.Variables.PACKVAULT_METADATA).toEqual([
    "SetsMetadata",
    "Metadata",
    "AWS::NoValue",
  ]);
});

test("an upgrade keeps the released queues, with their jobs, and the function that reads them", () => {
  expect(Resources.Queue.Properties).toMatchObject({
    QueueName: "${AWS::StackName}-jobs.fifo",
    FifoQueue: true,
  });
  expect(Resources.DeadLetterQueue.Properties.QueueName).toBe("${AWS::StackName}-dead-letters.fifo");
  expect([Resources.Queue.Condition, Outputs.QueueUrl.Value]).toEqual([undefined, "Queue"]);
  expect(Resources.ArchiveFunction.Properties.Events.Jobs.Properties.Queue).toBe("Queue.Arn");
  // The webhook's role changes before its environment does.
  const { Statement } = Resources.WebhookRole.Properties.Policies[0].PolicyDocument;
  expect(Statement.at(-1).Resource).toEqual(["PushQueue.Arn", "Queue.Arn"]);
});

test("pushes have a queue of their own, and no bulk work is sent to it", () => {
  const queuesOf = (name) => {
    const given = {
      ...Globals.Function.Environment.Variables,
      ...Resources[`${name}Function`].Properties.Environment.Variables,
    };
    return [given.PACKVAULT_QUEUE_URL, given.PACKVAULT_BULK_QUEUE_URL];
  };
  for (const name of ["Webhook", "Push"]) expect(queuesOf(name)).toEqual(["PushQueue", "Queue"]);
  for (const name of ["Schedule", "Archive"]) expect(queuesOf(name)).toEqual(["Queue", undefined]);
  expect(Resources.PushFunction.Properties.Events.Jobs.Properties).toMatchObject({
    Queue: "PushQueue.Arn",
    ScalingConfig: { MaximumConcurrency: "PushConcurrency" },
  });
});

test("in an account with 10 concurrent runs, the queues leave the webhook room, and at their least the timers do too", () => {
  const timers = ofType("Serverless::Function")
    .flatMap(({ Events = {} }) => Object.values(Events))
    .filter(({ Type }) => Type === "ScheduleV2");
  const sumOf = (field) =>
    ["Push", "Max", "Upkeep"].reduce((sum, name) => sum + Parameters[`${name}Concurrency`][field], 0);
  expect(sumOf("Default")).toBeLessThan(10);
  expect(sumOf("MinValue") + timers.length).toBeLessThan(10);
});

test("the schedule function knows its timers' periods", () => {
  const { Timer, DueTimer } = Resources.ScheduleFunction.Properties.Events;
  expect(JSON.parse(Timer.Properties.Input.replace("${ScheduleMinutes}", "360"))).toEqual({
    periodMinutes: 360,
  });
  expect(JSON.parse(DueTimer.Properties.Input)).toEqual({ due: true });
  expect(DueTimer.Properties.ScheduleExpression).toBe(`rate(${dueTimerMs / 60_000} minutes)`);
  expect(Parameters.ScheduleMinutes.MaxValue).toBe(maxPeriodMinutes);
});

test("every variable is one that the functions read, and its default is their own", async () => {
  const given = Object.assign(
    {},
    ...[Globals.Function, ...ofType("Serverless::Function")].map(({ Environment }) => Environment.Variables),
  );
  const known = [
    ...variables.map((name) => `PACKVAULT_${name}`),
    ...Object.keys({ ...generalFields, ...retentionFields }).map(variableOf),
  ];
  const others = [
    "PACKVAULT_STORAGE_CLASS",
    "PACKVAULT_LFS_HOSTS",
    "POWERTOOLS_SERVICE_NAME",
    "AWS_ENDPOINT_URL",
    ...["HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY"],
  ];
  expect([...known, ...others]).toEqual(expect.arrayContaining(Object.keys(given)));

  const defaults = Object.entries(given).map(([name, value]) => [
    name,
    `${Parameters[value]?.Default ?? ""}`,
  ]);
  const { env: _, ...deployed } = await loadSettings({ env: Object.fromEntries(defaults) });
  expect(await loadSettings({ env: {} })).toMatchObject(deployed);
});

test("every alarm notifies and is on the dashboard, and the metrics watched are those that the functions emit", () => {
  const alarms = ofType("CloudWatch::Alarm");
  const { widgets } = JSON.parse(Resources.Dashboard.Properties.DashboardBody);
  for (const alarm of alarms) expect(alarm.AlarmActions).toEqual(["AlarmTopic"]);
  expect(new Set(widgets[0].properties.alarms).size).toBe(alarms.length);

  const watched = [
    ...alarms.map(({ Namespace, MetricName }) => [Namespace, MetricName]),
    ...widgets.flatMap(({ properties }) => properties.metrics ?? []),
  ];
  const ours = watched.flatMap(([namespace, name]) => (namespace === "packvault" ? name : []));
  expect(new Set(ours)).toEqual(new Set(Object.keys(metricUnits)));
});

test("every parameter is grouped in the console, and is in the manual", () => {
  const names = Object.keys(Parameters);
  const groups = Metadata["AWS::CloudFormation::Interface"].ParameterGroups;
  expect(groups.flatMap((group) => group.Parameters)).toEqual(names);
  const manual = readFileSync("docs/deploy.md", "utf8");
  expect(names.filter((name) => !manual.includes(`\`${name}\``))).toEqual([]);
});

test("every metric and alarm is in the manual", () => {
  const manual = readFileSync("docs/operations.md", "utf8");
  expect(Object.keys(metricUnits).filter((name) => !manual.includes(`\`${name}\``))).toEqual([]);
  const alarms = Object.keys(Resources).flatMap((name) => /^(.+)Alarm$/.exec(name)?.[1] ?? []);
  expect(alarms.filter((name) => !new RegExp(`^\\| (\\w+, )?${name}\\b`, "m").test(manual))).toEqual([]);
});

test("slow verification is alarmed while a damaged file's good version is still kept", () => {
  const foundAfterDays =
    Resources.SlowRotationAlarm.Properties.Threshold / 86_400 + parseInt(Parameters.VerifyEvery.Default);
  expect(foundAfterDays).toBeLessThan(Parameters.OldVersionDays.Default);
});

test("a list of sources that sam deploy cut at a space is refused", () => {
  const allowed = (value) => new RegExp(Parameters.Sources.AllowedPattern).test(value);
  const [a, b] = ["https://git.example.com/acme", "https://git.example.com/tools"];
  expect([`${a},`, `${a};`, `${a},${b},`, `${a},\n`].filter(allowed)).toEqual([]);
  expect(["", a, `${a},${b}`, `${a}, ${b}`, `${a}\n${b}\n`].filter((value) => !allowed(value))).toEqual([]);
});

test("the archive function knows which try is a job's last", () => {
  for (const { Properties } of [Resources.Queue, Resources.PushQueue])
    expect(Properties.RedrivePolicy).toEqual({
      deadLetterTargetArn: "DeadLetterQueue.Arn",
      maxReceiveCount: maxReceives,
    });
});

test("upkeep has a queue and dead letters of its own, and the timer's code, role and variables", () => {
  expect(Resources.UpkeepQueue.Properties.RedrivePolicy).toEqual({
    deadLetterTargetArn: "UpkeepDeadLetterQueue.Arn",
    maxReceiveCount: maxReceives,
  });
  const { CodeUri, Role, Environment } = Resources.MaintainFunction.Properties;
  expect(Resources.UpkeepFunction.Properties).toMatchObject({
    CodeUri,
    Role,
    Environment,
    RecursiveLoop: "Allow",
  });
  expect(Resources.UpkeepFunction.Properties.Events.Jobs.Properties).toEqual({
    Queue: "UpkeepQueue.Arn",
    BatchSize: 1,
    FunctionResponseTypes: ["ReportBatchItemFailures"],
    ScalingConfig: { MaximumConcurrency: "UpkeepConcurrency" },
  });
  expect(Environment.Variables).not.toHaveProperty("PACKVAULT_TOKEN");
});

test("every keep rule and replica setting is a parameter that reaches upkeep", () => {
  const { Variables } = Resources.UpkeepFunction.Properties.Environment;
  const keys = Object.keys({ ...retentionFields, ...generalFields }).filter((key) =>
    /^(keep|replica)/.test(key),
  );
  expect(keys).toHaveLength(16);
  for (const key of keys) {
    const name = key[0].toUpperCase() + key.slice(1).replace("Credentials", "SecretArn");
    expect(Parameters).toHaveProperty(name);
    expect([Variables[variableOf(key)]].flat()).toContain(name);
  }
});

test("a parameter that is a secret goes to Secrets Manager, and into no variable", () => {
  const hidden = Object.keys(Parameters).filter((name) => Parameters[name].NoEcho);
  expect(hidden).toEqual(["Token", "NotifyUrl", "HeartbeatUrl", "ProxyLogin"]);
  const stored = ofType("SecretsManager::Secret").map(({ SecretString }) => SecretString);
  expect(stored).toEqual(expect.arrayContaining(hidden));
  const environments = [Globals.Function, ...ofType("Serverless::Function")].map((each) => each.Environment);
  expect(JSON.stringify(environments)).not.toMatch(new RegExp(`["{](${hidden.join("|")})["}]`));
});

const { cert, key } = makeCertificate(tempDir());
// sam deploy cuts a value at its first space, so "2 weeks" arrives as "2" and a certificate as "-----BEGIN".
test.each([
  [
    "KeepWithin",
    ["36h", "90d", "12w", "6mo", "1y6mo"],
    ["2", "6m", "0d", "-1d", "forever"],
    retentionFields.keepWithin.parse,
  ],
  ["KeepDaily", ["1", "365", "unlimited"], ["0", "-1", "7d", "1.5"], retentionFields.keepDaily.parse],
  [
    "CaCertificate",
    [cert, cert.replaceAll("\n", " "), btoa(cert)],
    ["-----BEGIN", "ca.pem", key, key + cert],
    parseCertificates,
  ],
  [
    "Replica",
    ["s3://copy", "s3://copy/", "s3://a.b/git/x", "s3://copy/git/"],
    ["/mnt/copy", "copy", "s3://", "s3://copy//git", "s3://copy/*"],
    URL.canParse,
  ],
  [
    "Proxy",
    ["http://proxy.corp:3128", "https://[fd00::1]:443/"],
    ["proxy:3128", "socks5://proxy", "http://me:secret@proxy"],
    URL.canParse,
  ],
  [
    "NotifyUrl",
    ["https://hooks.example.com/a/B?c=d"],
    ["hooks.example.com", "secretsmanager:notify"],
    URL.canParse,
  ],
])("%s takes only values that the functions can use", (name, good, bad, parse) => {
  const allowed = (value) => new RegExp(Parameters[name].AllowedPattern).test(value);
  expect(["", ...good, ...bad].filter(allowed)).toEqual(["", ...good]);
  for (const value of good) expect(parse(value)).toBeTruthy();
});

test("a delivery that Lambda turns away is alarmed", () => {
  expect(ofType("CloudWatch::Alarm").filter(({ MetricName }) => MetricName === "Throttles")).toMatchObject([
    { Namespace: "AWS/Lambda", Dimensions: [{ Value: expect.arrayContaining(["WebhookFunction"]) }] },
  ]);
});

test("a timeout or crash of the webhook is alarmed", () => {
  expect(ofType("CloudWatch::Alarm")).toContainEqual(
    expect.objectContaining({
      Namespace: "AWS/Lambda",
      MetricName: "Errors",
      Dimensions: [{ Name: "FunctionName", Value: ["HasWebhook", "WebhookFunction", "none"] }],
    }),
  );
});

test("LfsHosts reaches the archive function, and takes only hosts that a URL can match", () => {
  expect(Resources.ArchiveFunction.Properties.Environment.Variables.PACKVAULT_LFS_HOSTS).toBe("LfsHosts");
  const allowed = (value) => new RegExp(Parameters.LfsHosts.AllowedPattern).test(value);
  const good = ["", "lfs.example.com", "lfs.example.com,Media-1.example.com:8443,10.0.0.7"];
  expect(good.filter(allowed)).toEqual(good);
  const bad = ["lfs.example.com,", "https://lfs.example.com", "lfs.example.com/acme", "*.example.com"];
  expect(bad.filter(allowed)).toEqual([]);
});

test("the webhook is on by default, and nothing that stays without it refers to it", () => {
  expect(Parameters.Webhook.Default).toBe("true");
  const staying = Object.entries({ ...Resources, ...Outputs }).filter(
    ([, it]) => it.Condition !== "HasWebhook",
  );
  const refers = (entry) =>
    /Webhook(Function|Secret|Role)|Push(Function|Queue)/.test(
      JSON.stringify(entry).replace(/\["HasWebhook",[^,]+/g, ""),
    );
  expect(staying.filter(refers)).toEqual([]);
});

test("every function in a VPC has the rights that Lambda needs to join it", () => {
  const roles = ofType("Serverless::Function").flatMap(({ VpcConfig, Role }) => (VpcConfig ? Role : []));
  expect(roles).toHaveLength(5);
  for (const role of roles) {
    const { ManagedPolicyArns } = Resources[role.replace(".Arn", "")].Properties;
    expect(ManagedPolicyArns).toContainEqual(["InVpc", "VpcPolicy", "AWS::NoValue"]);
  }
  expect(Resources.VpcPolicy.Properties.PolicyDocument.Statement[0].Action).toContain("ec2:DescribeSubnets");
});
