/** `doctor`'s checks of `notify` and `heartbeat`. Neither URL is called: a false heartbeat could hide stopped backups. */
import { count } from "../../base/text.ts";
import { Connections } from "../../remote/http/connections.ts";
import { openStore } from "../../store/open.ts";
import type { Settings } from "../config/settings.ts";
import { type Check, failedCheck } from "../messages/results.ts";
import { warningMonitor } from "./monitor.ts";
import { Outbox } from "./notify/outbox.ts";
import { readUrl, type UrlSetting } from "./notify/secret-url.ts";

export function checkNotices(settings: Settings): Promise<Check[]> {
  const names = (["notify", "heartbeat"] as const).filter((name) => settings[name]);
  return Promise.all(
    names.map((name) => checkUrl(name, settings).catch((error: unknown) => failedCheck(name, error))),
  );
}

async function checkUrl(name: UrlSetting, settings: Settings): Promise<Check> {
  const url = await readUrl(name, settings);
  const unsent = name === "notify" ? await countUnsent(settings) : 0;
  const warnings = [
    ...(new Connections(settings).isPrivate(url) ? [] : ["it is plain HTTP, so the network can read it"]),
    ...(unsent > 0 ? [`${count(unsent, "notice")} could not be sent so far; sync and maintain say why`] : []),
  ];
  if (warnings.length > 0) return { name, status: "warning", message: warnings.join("; ") };
  return { name, status: "ok", message: "a valid URL, which was not called" };
}

/** Returns 0 if the store cannot be read, which its own checks report. */
async function countUnsent(settings: Settings): Promise<number> {
  try {
    const store = await openStore(settings.store);
    return await new Outbox({ settings, store, monitor: warningMonitor(undefined) }).countUnsent();
  } catch {
    return 0;
  }
}
