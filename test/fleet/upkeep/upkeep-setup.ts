/** Three small archives in a store, with helpers to push to them, harm them and restore them. */
import { cpSync, readdirSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../../lib/archive/archive.ts";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, git, TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";

export const hourMs = 3600_000;
export const dayMs = 24 * hourMs;
let template: TestRepository;

export async function threeArchives() {
  if (!template) (template = new TestRepository()).commit();
  const parent = tempDir();
  const [store, replica] = [await openStore(tempDir()), await openStore(tempDir())];
  const archives = [];
  for (const name of ["a", "b", "c"]) {
    const url = join(parent, `${name}.git`);
    cpSync(template.dir, url, { recursive: true });
    archives.push(archiveOf(url, store));
    await archive(url, { store, allowSpawn: true });
  }
  return { store, replica, archives };
}

function archiveOf(url: string, store) {
  const key = archiveKey(url);
  const packDir = (of) => join(of.at(key).location, "objects/pack");
  let source: TestRepository;
  return {
    url,
    key,
    /** Commits and archives, and returns the new tip. */
    async push() {
      const tip = (source ??= new TestRepository(url)).commit({ files: { pushed: `${Math.random()}` } });
      await archive(url, { store, allowSpawn: true });
      return tip;
    },
    async kept(of = store) {
      const { snapshots } = await history(url, { store: of });
      return snapshots.flatMap(({ snapshot, expired }) => (expired ? [] : [snapshot])).reverse();
    },
    /** Restores, has git check the result, and returns its tip. */
    async restored(of = store, at?) {
      const dir = join(tempDir(), "restored.git");
      await restore(url, dir, { store: of, at });
      fsck(dir);
      return git(dir, ["rev-parse", "main"]);
    },
    /** Flips a bit in every pack. Returns a function that mends them. */
    corrupt(of = store) {
      const names = readdirSync(packDir(of)).filter((name) => /^pack-(?!0{8}).*\.pack$/.test(name));
      const flip = () => {
        for (const path of names.map((name) => join(packDir(of), name))) {
          const bytes = readFileSync(path);
          bytes[20] ^= 1;
          writeFileSync(path, bytes);
        }
      };
      flip();
      return flip;
    },
    /** Leaves a file that a sweep deletes, and returns its path. */
    orphan(ageMs = 3 * dayMs) {
      const path = join(packDir(store), `pack-${"0".repeat(40)}.pack`);
      writeFileSync(path, "left by a killed run");
      utimesSync(path, new Date(), new Date(Date.now() - ageMs));
      return path;
    },
  };
}

/** Moves `Date` on, until the test ends. Timers keep real time. */
export function travel(ms: number) {
  const [Earlier, now] = [Date, Date.now];
  globalThis.Date = new Proxy(Earlier, {
    construct: (_, args) => (args.length > 0 ? new RealDate(...args) : new RealDate(now() + ms)),
    get: (target, name) => (name === "now" ? () => now() + ms : target[name]),
  });
}

const RealDate = Date;
afterEach(() => {
  globalThis.Date = RealDate;
});
