/** Calls the `heartbeat` URL, so that an outside monitor notices when backups stop. */
import { messageOf } from "../../../base/errors.ts";
import type { NoticeContext } from "./context.ts";
import { callUrl } from "./secret-url.ts";

/** It never throws: a failure is a warning, and the monitor reports the silence. */
export async function sendHeartbeat({
  settings,
  monitor,
  signal,
}: Omit<NoticeContext, "store">): Promise<void> {
  if (!settings.heartbeat) return;
  await callUrl("heartbeat", settings, { signal }).catch((error: unknown) =>
    monitor.log("warn", `no heartbeat was sent: ${messageOf(error)}`),
  );
}
