/** Deploys template.yaml on this machine: npm run deploy:local -- [--endpoint <url>] Name=value... */
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "../../lib/base/errors.ts";
import { dummyKeys } from "./emulator.ts";
import { startMinistack } from "./ministack.ts";
import { deployLocally, type Deployment } from "./stack.ts";

const usage = `Usage: npm run deploy:local -- [--port <number> | --endpoint <url>] [Name=value]...

Each Name is a parameter of template.yaml, such as Sources or Token.
  --port      Where to start ministack, which needs no Docker. Default: 4566.
  --endpoint  Deploys to an emulator that is already running, such as LocalStack.`;

async function main(dir: string): Promise<void> {
  const { values, positionals } = parseArgs({
    options: {
      port: { type: "string", default: "4566" },
      endpoint: { type: "string" },
      help: { type: "boolean" },
    },
    allowPositionals: true,
  });
  if (values.help) return console.log(usage);
  const parameters = {
    Sources: "http://127.0.0.1:3000/acme",
    ...Object.fromEntries(positionals.map(parameter)),
  };

  const started = values.endpoint ? undefined : await startMinistack(dir, Number(values.port));
  const endpoint = values.endpoint ?? started!.endpoint;
  console.error(`Deploying template.yaml to ${endpoint} with the SAM CLI`);
  describe(await deployLocally(dir, endpoint, parameters), endpoint);
  if (!started) return;

  console.error("The stack runs until Ctrl-C, and what it stored goes with it.");
  await once(started.child, "exit");
  throw new Error(`ministack stopped:\n${started.output().slice(-2000)}`);
}

function parameter(text: string): [string, string] {
  const [, name, value] = /^(\w+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new Error(`A parameter must look like Name=value.\n\n${usage}`);
  return [name, value!];
}

function describe({ outputs, webhookSecret }: Deployment, endpoint: string): void {
  const settings = { ...dummyKeys, AWS_ENDPOINT_URL: endpoint, PACKVAULT_STORE: outputs.Store };
  if (webhookSecret) console.log(`\nWebhook URL     ${outputs.WebhookUrl}\nWebhook secret  ${webhookSecret}`);
  console.log(`
To point packvault and the AWS CLI at this stack:
  export AWS_REGION=us-east-1 ${Object.entries(settings)
    .map((pair) => pair.join("="))
    .join(" ")}
To archive every source now:
  aws lambda invoke --function-name ${outputs.ScheduleFunctionName} /dev/stdout
To queue the upkeep that is due:
  aws lambda invoke --function-name ${outputs.MaintainFunctionName} /dev/stdout
`);
}

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";
const dir = mkdtempSync(join(tmpdir(), "packvault-local-"));
process.on("exit", () => rmSync(dir, { recursive: true, force: true, maxRetries: 3 }));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit());
await main(dir).catch((error) => {
  console.error(messageOf(error));
  process.exit(1);
});
