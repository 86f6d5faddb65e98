/**
 * The script that runs inside each worker thread; `WorkerClient` is the main thread's end. For each job it resolves
 * deltas until none is left. On "finish" it sends back the inspection of all that it resolved.
 */
import { parentPort } from "node:worker_threads";
import { MiB } from "../../base/limits.ts";
import { toPackError } from "../format/errors.ts";
import { arraysOf } from "../format/id-set.ts";
import { Inspector } from "../fsck/inspector.ts";
import { DeltaResolver, type ResolveJob } from "./delta-resolver.ts";
import type { WorkerAnswer } from "./worker-client.ts";

let inspector: Inspector | undefined;
let resolver: DeltaResolver | undefined;

function runJob(job: ResolveJob): WorkerAnswer {
  try {
    inspector ??= new Inspector(job, job.table.ids, job.objectCount);
    (resolver ??= new DeltaResolver(job, inspector)).beginRound(job);
    while (resolver.run(32 * MiB));
    return {};
  } catch (error) {
    const { code, message, retryable } = toPackError(error);
    return { failure: { code, message, retryable } };
  }
}

parentPort!.on("message", (request: ResolveJob | "finish") => {
  if (request !== "finish") return parentPort!.postMessage(runJob(request));
  resolver?.close();
  const inspection = inspector?.inspection;
  // The arrays of links are large, so they are transferred instead of copied.
  const transferred = inspection ? arraysOf(inspection.links).map(({ buffer }) => buffer as ArrayBuffer) : [];
  parentPort!.postMessage({ inspection } satisfies WorkerAnswer, transferred);
});
