/** What the code for notices works with, and how it reports a failure without failing its caller. */
import { toPackvaultError } from "../../../base/errors.ts";
import type { Store } from "../../../store/store.ts";
import type { Settings } from "../../config/settings.ts";
import type { Monitor } from "../monitor.ts";

export interface NoticeContext {
  settings: Settings;
  /** The store's root. */
  store: Store;
  /** One for each invocation or command. */
  monitor: Monitor;
  deadlineMs?: number;
  signal?: AbortSignal;
}

/** Logs a warning, and counts it toward the NoticeFailures alarm. */
export function warnOfFailure({ monitor }: NoticeContext, consequence: string, thrown: unknown): void {
  const { code, message } = toPackvaultError(thrown);
  monitor.measure({ NoticeFailures: 1 });
  monitor.log("warn", `${consequence}: ${message}`, { code });
}
