/** Reads and writes `_maintain.json`, which is all that the maintain function remembers between invocations. */
import * as v from "valibot";
import { jsonOrUndefined } from "../../base/json.ts";
import type { Store } from "../../store/store.ts";
import { type MaintainFile, maintainFileSchema } from "../messages/stored.ts";

const key = "_maintain.json";

/** A file that is missing or unusable reads as empty. */
export async function readMaintainFile(store: Store): Promise<MaintainFile> {
  const file = jsonOrUndefined(await store.read(key));
  return v.is(maintainFileSchema, file) ? file : {};
}

export function writeMaintainFile(store: Store, file: MaintainFile): Promise<unknown> {
  return store.write(key, Buffer.from(`${JSON.stringify(file)}\n`));
}
