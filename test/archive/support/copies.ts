/** A second store for an `ArchiveSetup`'s archive, and the checks that stock git makes of the copy there. */
import { join } from "node:path";
import { copyArchive } from "../../../lib/archive/copy.ts";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { DirectoryStore } from "../../../lib/store/directory.ts";
import { tempDir } from "../../support/temp.ts";
import type { ArchiveSetup } from "./archive-setup.ts";
import { watched } from "./watched-store.ts";

/** Returns a setup like `original` whose store is a new one. `update` copies the archive there. */
export function copyOf(original: ArchiveSetup) {
  const store = new DirectoryStore(join(tempDir(), "second"));
  const key = archiveKey(original.url);
  const copy = Object.assign(Object.create(original) as ArchiveSetup, {
    store,
    key,
    dir: join(store.location, key),
    update: (options = {}) => copyArchive(key, { ...original.options, to: store, ...options }),
    log: async () => (await history(copy.url, copy.options)).snapshots,
    async expectVerifies() {
      expect(await verify(copy.url, copy.options)).toMatchObject({ status: "ok", problems: [] });
    },
  });
  return copy;
}

const isWrite = (method: string) => /^(write|create|replace|upload|delete)$/.test(method);

/** Returns a store that fails every request from its write number `nth` on, as if the process had been killed. */
export function killedAt(store, nth: number) {
  let writes = 0;
  return watched(store, ({ method }, perform) =>
    (writes += Number(isWrite(method))) >= nth ? Promise.reject(new Error("killed")) : perform(),
  );
}
