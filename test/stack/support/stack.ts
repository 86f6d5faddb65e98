/** Deploys the template to an emulator, and invokes its functions. */
import {
  GetFunctionConfigurationCommand,
  InvokeCommand,
  LambdaClient,
  UpdateFunctionConfigurationCommand,
} from "@aws-sdk/client-lambda";
import { clientSettings, type Emulator } from "../../../infra/local/emulator.ts";
import { until } from "../../../infra/local/processes.ts";
import { deployLocally } from "../../../infra/local/stack.ts";
import { tempDir } from "../../support/temp.ts";
import { Queue } from "./queue.ts";

type Name = "Webhook" | "Schedule" | "Archive" | "Push" | "Maintain" | "Upkeep";

/** Deploys template.yaml with the SAM CLI. */
export async function deployStack(emulator: Emulator, parameters: Record<string, string>) {
  const { endpoint } = emulator;
  const { outputs, webhookSecret } = await deployLocally(tempDir(), endpoint, parameters);
  const lambda = new LambdaClient(clientSettings(endpoint));
  const queue = new Queue(endpoint, outputs.QueueUrl);
  const pushQueue = outputs.PushQueueUrl && new Queue(endpoint, outputs.PushQueueUrl);
  const upkeepQueue = new Queue(endpoint, outputs.UpkeepQueueUrl);
  const named = (name: Name) => ({ FunctionName: outputs[`${name}FunctionName`] });
  const configurationOf = (name: Name) => lambda.send(new GetFunctionConfigurationCommand(named(name)));
  return {
    outputs,
    configurationOf,
    /** The bulk queue. */
    queue,
    pushQueue,
    upkeepQueue,
    webhookSecret,
    /** The environment that points the CLI at this stack. */
    env: { ...emulator.env, PACKVAULT_STORE: outputs.Store },
    // The push queue is read first, since its jobs may move to the bulk queue.
    idle: () =>
      until(
        "the queues are empty",
        async () => !(await pushQueue?.size()) && !(await queue.size()) && !(await upkeepQueue.size()),
      ),
    /** Changes some of a function's variables, and any other settings. */
    async configure(name: Name, variables: Record<string, string>, settings = {}) {
      const Variables = { ...(await configurationOf(name)).Environment.Variables, ...variables };
      await lambda.send(
        new UpdateFunctionConfigurationCommand({ ...named(name), Environment: { Variables }, ...settings }),
      );
    },
    async invoke(name: Name, event = {}) {
      const call = { ...named(name), Payload: JSON.stringify(event) };
      const { FunctionError, Payload } = await lambda.send(new InvokeCommand(call));
      if (FunctionError) throw new Error(Payload.transformToString());
      return JSON.parse(Payload.transformToString());
    },
  };
}
